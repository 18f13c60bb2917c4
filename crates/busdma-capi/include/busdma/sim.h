/* The simulated machine that BUSDMA_MACHINE names. Not in the freestanding library. */
#ifndef BUSDMA_SIM_H
#define BUSDMA_SIM_H

#include <sys/bus.h>

/*
 * A device whose DMA is the program's own calls below. The first call starts the machine. At exit the
 * checker looks for leaks, and prints to standard error each finding that has not been taken.
 */
BUSDMA_API device_t busdma_sim_device(void);

/* The physical address of a byte, for loading bare pages; or 0. */
BUSDMA_API uint64_t busdma_sim_physical(device_t dev, const void *byte);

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
