/* callout(9). One kernel thread runs them all, in the order of their times. */
#ifndef BUSDMA_KIT_SYS_CALLOUT_H
#define BUSDMA_KIT_SYS_CALLOUT_H

#include <sys/queue.h>
#include <sys/time.h>

#include <busdma/base.h>

typedef void callout_func_t(void *arg);
typedef callout_func_t timeout_t;

/* Old structures have room for one. The calls that would use it, timeout() and untimeout(), are not here. */
struct callout_handle {
	struct callout *callout;
};
#define callout_handle_init(handle) ((void)((handle)->callout = NULL))

/* The fields are the kit's. A callout of all zeroes is stopped, and has no lock. */
struct callout {
	TAILQ_ENTRY(callout) c_link;
	sbintime_t c_time;
	callout_func_t *c_func;
	void *c_arg;
	struct mtx *c_lock;
	const char *c_site;
	int c_cpu; /* always 0 */
	bool c_returns_unlocked;
	volatile bool c_active, c_pending;
};

#define CALLOUT_MPSAFE 0x8
#define CALLOUT_RETURNUNLOCKED 0x10

#define C_ABSOLUTE 0x200
/* These three are accepted, and ignored, as are the precision and the CPU. */
#define C_DIRECT_EXEC 0x1
#define C_HARDCLOCK 0x100
#define C_PREL(shift) (((shift) + 1) << 1)

void callout_init_mtx(struct callout *c, struct mtx *lock, int flags);
#define callout_init_mtx(c, lock, flags) callout_init_mtx(c, BUSDMA_MTX(lock), flags)
extern struct mtx Giant;
#define callout_init(c, mpsafe) (callout_init_mtx)(c, (mpsafe) ? NULL : &Giant, 0)

/* 1 if a call that was to come has been cancelled, and otherwise 0. */
int busdma_kit_callout_reset(struct callout *c, sbintime_t sbt, callout_func_t *func, void *arg,
    int flags, const char *site);
#define callout_reset_sbt(c, sbt, precision, func, arg, flags) \
	busdma_kit_callout_reset(c, sbt, func, arg, flags, BUSDMA_SITE)
#define callout_reset_sbt_on(c, sbt, precision, func, arg, cpu, flags) \
	((void)(cpu), callout_reset_sbt(c, sbt, precision, func, arg, flags))
#define callout_reset(c, timo, func, arg) callout_reset_sbt(c, SBT_1MS * (timo), 0, func, arg, 0)
#define callout_reset_on(c, timo, func, arg, cpu) ((void)(cpu), callout_reset(c, timo, func, arg))
#define callout_reset_curcpu callout_reset
#define callout_schedule(c, timo) callout_reset(c, timo, (c)->c_func, (c)->c_arg)
#define callout_schedule_on(c, timo, cpu) ((void)(cpu), callout_schedule(c, timo))
#define callout_schedule_sbt(c, sbt, precision, flags) \
	callout_reset_sbt(c, sbt, precision, (c)->c_func, (c)->c_arg, flags)

/* 1 if a call was cancelled, 0 if the function is running, and -1 if it was neither due nor running. */
int callout_stop(struct callout *c);
/* It also waits for the function, which cannot set the callout again meanwhile. Do not hold its lock. */
int busdma_kit_callout_drain(struct callout *c, const char *site);
#define callout_drain(c) busdma_kit_callout_drain(c, BUSDMA_SITE)

#define callout_active(c) ((c)->c_active)
#define callout_pending(c) ((c)->c_pending)
#define callout_deactivate(c) ((void)((c)->c_active = false))

#endif
