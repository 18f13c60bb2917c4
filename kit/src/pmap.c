/* Physical addresses. */
#include <vm/pmap.h>

#include "private.h"

vm_paddr_t
pmap_kextract(vm_offset_t address)
{
	device_t dev = busdma_kit_device_in_slot(ANY_SLOT);

	KASSERT(dev != NULL, ("vtophys() needs a device with a driver, to know which machine is meant"));
	return (busdma_sim_physical(dev, (const void *)address));
}
