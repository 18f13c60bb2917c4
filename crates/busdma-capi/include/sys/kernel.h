/* SYSINIT(9), and tunables. */
#ifndef BUSDMA_SYS_KERNEL_H
#define BUSDMA_SYS_KERNEL_H

#include <sys/systm.h>

#define SI_SUB_LOCK 0x1b00000
#define SI_SUB_DRIVERS 0x3100000
#define SI_SUB_CONFIGURE 0x3800000
#define SI_SUB_KTHREAD_INIT 0xe000000
#define SI_SUB_KTHREAD_PAGE 0xe400000
#define SI_SUB_KTHREAD_VM 0xe800000
#define SI_SUB_KTHREAD_BUF 0xea00000
#define SI_SUB_KTHREAD_UPDATE 0xec00000
#define SI_SUB_KTHREAD_IDLE 0xee00000
#define SI_SUB_LAST 0xfffffff

#define SI_ORDER_FIRST 0
#define SI_ORDER_SECOND 1
#define SI_ORDER_THIRD 2
#define SI_ORDER_FOURTH 3
#define SI_ORDER_FIFTH 4
#define SI_ORDER_SIXTH 5
#define SI_ORDER_SEVENTH 6
#define SI_ORDER_EIGHTH 7
#define SI_ORDER_MIDDLE 0x1000000
#define SI_ORDER_ANY 0xfffffff

struct busdma_sysinit {
	uint32_t subsystem;
	uint32_t order;
	void (*func)(const void *udata);
	const void *udata;
	struct busdma_sysinit *next; /* the library's */
};

/* Adds a step, which must stay in place, once. It needs no heap and no threads. */
BUSDMA_API void busdma_startup_add(struct busdma_sysinit *step);
BUSDMA_API void busdma_startup(void);

/*
 * Sets "kern.maxproc", or "kern.shutdown.kproc_shutdown_wait" in seconds. 0 or EINVAL; or EBUSY once
 * a thread, mutex or handler has been used.
 */
BUSDMA_API int busdma_tune(const char *name, int value);

/* A constructor adds the step, so a kernel must run .init_array. The final semicolon is optional. */
#define SYSINIT(name, subsystem, order, func, udata)					\
	static struct busdma_sysinit name##_sys_init = { (subsystem), (order),		\
		(void (*)(const void *))(void (*)(void))(func), (const void *)(udata), NULL };	\
	__attribute__((__constructor__)) static void					\
	name##_sys_register(void)							\
	{										\
		busdma_startup_add(&name##_sys_init);					\
	}

/* Runs, in order, each step that has not run. */
BUSDMA_INLINE void
mi_startup(void)
{
	busdma_startup();
}

#endif
