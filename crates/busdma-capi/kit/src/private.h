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

/* malloc.c. The first panics unless the block is live, and gives its size. The second only frees it. */
size_t busdma_kit_assert_live(const void *block, const struct malloc_type *type, const char *site);
void busdma_kit_release(void *block, const struct malloc_type *type, const char *site);

/* What may befall a callout or a task that is due, in a finding's words. */
#define FREED "its memory was freed"
#define INITIALISED "it was initialised again"

/* Before memory is freed. Each reports and cancels what is still due to run in it. */
enum running { LEAVE_RUNNING, AWAIT_RUNNING };
void busdma_kit_callouts_sweep(const void *start, size_t size, enum running running);
void busdma_kit_tasks_sweep(const void *start, size_t size, enum running running);

/* resource.c. Reports and releases what the device's driver still holds. */
void busdma_kit_resources_sweep(device_t dev);
/* Turns on at most `*count` messages, until pci_release_msi(). 0 or ENXIO. */
int busdma_kit_messages_alloc(device_t dev, int *count, const char *site);
/* One that the device's driver holds, or NULL. */
struct resource *busdma_kit_resource_find(device_t dev, int type, int rid);
/* If this is set, the handlers that are set up from then on hold it while they run. */
extern struct sx *busdma_kit_handler_lock;

/* driver.c. In the order in which they were loaded. */
extern STAILQ_HEAD(busdma_kit_driver_list, busdma_kit_driver) busdma_kit_drivers;

/* newbus.c. The first child, if `previous` is NULL. */
device_t busdma_kit_device_next_child(device_t dev, device_t previous);
/* Devices with no parent are numbered in the order in which they were first probed. */
int busdma_kit_device_slot(device_t dev);
#define ANY_SLOT (-1)
device_t busdma_kit_device_in_slot(int slot);
/* Where pci_state.c keeps what it has saved. */
struct pci_state **busdma_kit_device_pci_state(device_t dev);

/* A finding about this names the driver's line, and not the kit's. */
static inline void
lock_at(struct mtx *m, const char *site)
{
	busdma_at(site);
	(mtx_lock)(m);
}

static inline bool
is_within(const void *item, const void *start, size_t size)
{
	return ((uintptr_t)item - (uintptr_t)start < size);
}

#endif
