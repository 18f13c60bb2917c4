/* What the kit's files share, and drivers do not see. */
#ifndef BUSDMA_KIT_PRIVATE_H
#define BUSDMA_KIT_PRIVATE_H

#include <sys/bus.h>
#include <sys/malloc.h>
#include <sys/mutex.h>

#include <busdma/sim.h>

/* In place of M_NOWAIT and M_WAITOK, for the kit's own blocks: it neither fails nor counts as sleeping. */
#define M_SURE 0x40000000

/* Defines a mutex that is ready before any driver's code can run. */
#define KIT_MUTEX(name, description)						\
	static struct mtx name;							\
	__attribute__((__constructor__(101))) static void			\
	name##_init(void)							\
	{									\
		mtx_init(&name, description, NULL, MTX_DEF);			\
	}									\
	BUSDMA_KIT_NOTHING

/* printf.c */
void busdma_kit_report(const char *kind, const char *site, const char *fmt, ...);

/* malloc.c. It panics unless the block is live. */
void busdma_kit_assert_live(const void *block, const struct malloc_type *type, const char *site);

/*
 * Before a softc is freed. Each reports and cancels what is still due to run in it, or for its device,
 * and waits for what is running.
 */
void busdma_kit_callouts_sweep(const void *softc, size_t size);
void busdma_kit_tasks_sweep(const void *softc, size_t size);
void busdma_kit_resources_sweep(device_t dev);

/* resource.c. One that the device's driver holds, or NULL. */
struct resource *busdma_kit_resource_find(device_t dev, int type, int rid);
/* If this is set, the handlers that are set up from then on hold it while they run. */
extern struct sx *busdma_kit_handler_lock;

/* newbus.c. Devices with no parent are numbered in the order in which they were first probed. */
int busdma_kit_device_slot(device_t dev);
device_t busdma_kit_device_in_slot(int slot);

static inline bool
is_within(const void *item, const void *start, size_t size)
{
	return ((uintptr_t)item - (uintptr_t)start < size);
}

#endif
