/* Physical addresses, for a driver that only shows one to its device. */
#ifndef BUSDMA_KIT_VM_PMAP_H
#define BUSDMA_KIT_VM_PMAP_H

#include <sys/types.h>

/*
 * The address on the simulated machine, or 0 with a real device. Nothing is loaded there, so DMA to it is
 * an unmapped-access. Some device must have a driver.
 */
vm_paddr_t pmap_kextract(vm_offset_t address);
#define vtophys(address) pmap_kextract((vm_offset_t)(address))

#endif
