/* The simulated machine that BUSDMA_MACHINE names. Not in the freestanding library. */
#ifndef BUSDMA_SIM_H
#define BUSDMA_SIM_H

#include <sys/bus.h>

#include <busdma/fences.h>

/*
 * A device whose DMA is the program's own calls below. The first call starts the machine. At exit the
 * checker looks for leaks, and prints to standard error each finding that has not been taken. If there is
 * one, the exit status becomes 1, or BUSDMA_EXIT_STATUS if that is set; 0 there leaves the program's own.
 */
BUSDMA_API device_t busdma_sim_device(void);

/*
 * What the device does unasked, with the calls below; NULL ends that. It runs inside each of the driver's
 * barriers: a PRE sync, a POSTREAD, or a fence. So it must not wait for the driver's locks. Under `strict`
 * it runs many times there, to find a missing barrier, and must go by what it reads.
 */
BUSDMA_API void busdma_sim_on_poll(device_t dev, void (*poll)(void *), void *arg);

/* The physical address of a byte, for loading bare pages; or 0. */
BUSDMA_API uint64_t busdma_sim_physical(device_t dev, const void *byte);

/* Makes these whole pages physically contiguous on each machine that has started. None may be loaded. */
BUSDMA_API void busdma_sim_contiguous(const void *start, size_t len);

/* For a driver that cannot be detached: the tags, maps and threads that are left at exit are no leaks. */
BUSDMA_API void busdma_sim_forgive_leaks(void);

/* The strings last for the call. `text` is the whole finding, as it would be printed. */
typedef void busdma_finding_t(void *arg, const char *kind, const char *location, const char *text);

/* Takes the findings so far, and counts them. Each goes to `visit`, or is printed if that is NULL. */
BUSDMA_API int busdma_sim_findings(busdma_finding_t *visit, void *arg);

/*
 * For a layer with resources of its own, such as an allocator. These go to the machine that started
 * first, and `site` is a "file:line" or NULL.
 *
 * An allocation asks to be admitted. One that cannot sleep gets ENOMEM when `fail-nth` picks it, and one
 * that may is a finding under a mutex.
 */
BUSDMA_API int busdma_sim_admit(int may_sleep, const char *site);
/* Adds a "leak" or a "use-after-destroy", or with no machine prints it. EINVAL for another kind. */
BUSDMA_API int busdma_sim_report(const char *kind, const char *message, const char *site);

/*
 * For a layer with locks of its own, so that the checker follows them as it does mutexes. It tells of each
 * after taking it, with the line that busdma_at() has given; before releasing it; and as it initialises
 * or destroys it. Locks with one name share a place in the order of locks.
 */
#define BUSDMA_SIM_SLEEPABLE 0x1 /* its holder may sleep */
#define BUSDMA_SIM_TRIED 0x2     /* the caller would not have waited for it */
BUSDMA_API void busdma_sim_locked(const void *lock, const char *name, int flags);
BUSDMA_API void busdma_sim_unlocking(const void *lock);
BUSDMA_API void busdma_sim_lock_ended(const void *lock);
/* Among the flags of msleep(): this is the wait for such a lock, so it is no sleep to the checker. */
#define BUSDMA_PLOCK 0x10000
/* Calls `function` as a callout, which must not sleep. */
BUSDMA_API void busdma_sim_callout(void (*function)(void *), void *arg);

BUSDMA_API int busdma_sim_read_at(device_t dev, bus_addr_t address, void *dst, size_t len,
    const char *site);
BUSDMA_API int busdma_sim_write_at(device_t dev, bus_addr_t address, const void *src, size_t len,
    const char *site);

/* The device reads memory. 0, EFAULT or EINVAL. */
BUSDMA_INLINE int
busdma_sim_read(device_t dev, bus_addr_t address, void *dst, size_t len)
{
	return (busdma_sim_read_at(dev, address, dst, len, NULL));
}
#define busdma_sim_read(...) busdma_sim_read_at(__VA_ARGS__, BUSDMA_SITE)

/* The device writes memory. 0, EFAULT or EINVAL. */
BUSDMA_INLINE int
busdma_sim_write(device_t dev, bus_addr_t address, const void *src, size_t len)
{
	return (busdma_sim_write_at(dev, address, src, len, NULL));
}
#define busdma_sim_write(...) busdma_sim_write_at(__VA_ARGS__, BUSDMA_SITE)

#endif
