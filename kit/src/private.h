/* What the kit's files share, and drivers do not see. */
#ifndef BUSDMA_KIT_PRIVATE_H
#define BUSDMA_KIT_PRIVATE_H

#include <sys/bus.h>
#include <sys/malloc.h>
#include <sys/mutex.h>

#include <busdma/sim.h>

/* In place of M_NOWAIT and M_WAITOK, for the kit's own blocks: it neither fails nor counts as sleeping. */
#define M_SURE 0x40000000

/* Defines a mutex that is ready before any driver's code can run, and that may be taken anywhere. */
#define KIT_MUTEX(name, description)						\
	static struct mtx name;							\
	__attribute__((__constructor__(101))) static void			\
	name##_init(void)							\
	{									\
		mtx_init(&name, description, NULL, MTX_DEF | MTX_NOWITNESS);	\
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

/* resource.c: the PCI bus's side of each request. */
struct resource *busdma_kit_resource_alloc(device_t dev, int type, int rid, const char *site);
int busdma_kit_resource_release(device_t dev, struct resource *r, const char *site);
int busdma_kit_intr_setup(struct resource *irq, int flags, driver_filter_t *filter, driver_intr_t *handler,
    void *arg, void **cookiep, const char *site);
int busdma_kit_intr_teardown(const struct resource *irq, const void *cookie);
/* Reports and releases what the device's driver still holds. */
void busdma_kit_resources_sweep(device_t dev);
/* Turns on at most `*count` messages, until pci_release_msi(). 0 or ENXIO. */
typedef int busdma_kit_enable_t(device_t dev, int *count);
int busdma_kit_messages_alloc(device_t dev, busdma_kit_enable_t *enable, int *count, const char *site);
/* One that the device's driver holds, or NULL. */
struct resource *busdma_kit_resource_find(device_t dev, int type, int rid);
/* While they are held, no filter or handler starts. */
void busdma_kit_hold_interrupts(bool held);

/* taskqueue.c. It does what GEOM's and devfs's threads would, one thing at a time, and is emptied at exit. */
extern struct taskqueue *busdma_kit_events;
/* If this is set, it is held for the interrupt handlers that are set up from then on, and for taskqueue_fast's tasks. */
extern struct sx *busdma_kit_handler_lock;

/* cdev.c. The oldest device that passes, or NULL. Give it back with dev_rel(). */
struct cdev *busdma_kit_cdev_hold(bool (*filter)(const struct cdev *cdev));

/* disk.c */
bool busdma_kit_is_disk(const struct cdev *cdev);

/* driver.c. In the order in which they were loaded. */
extern STAILQ_HEAD(busdma_kit_driver_list, busdma_kit_driver) busdma_kit_drivers;
/* A bus takes the drivers for its own class and for its bases. NULL is the PCI bus. */
bool busdma_kit_driver_is_for(const struct busdma_kit_driver *entry, device_t bus);

/* bus_generic.c */
void busdma_kit_ignore_child(device_t dev, device_t child);

/* rman.c. Whether a manager has granted the resource, and if so its range. */
bool busdma_kit_rman_range(const struct resource *resource, rman_res_t *start, rman_res_t *size);

/*
 * boot.c. Whom a block that is allocated now belongs to: NULL, unless it is boot time. Such a block is a leak
 * only if its owner has been unloaded.
 */
const struct busdma_kit_owner *busdma_kit_boot_owner(void);
void busdma_kit_boot_set_owner(const struct busdma_kit_owner *owner);
/* For a driver that cannot be detached: nothing is unloaded at exit, and nothing is a leak. */
extern bool busdma_kit_stays;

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
