/* Everything that a driver uses. */
#ifndef BUSDMA_FREEBSD_H
#define BUSDMA_FREEBSD_H

#include <machine/bus.h>
#include <sys/kthread.h>
#include <sys/mutex.h>

#if __STDC_HOSTED__
#include <busdma/pci.h>
#include <busdma/sim.h>
#endif

#endif
