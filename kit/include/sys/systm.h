/* The library's sleep(9), and what every kernel file expects to have. */
#ifndef BUSDMA_KIT_SYS_SYSTM_H
#define BUSDMA_KIT_SYS_SYSTM_H

#include <sys/param.h>
#include_next <sys/systm.h>

#include <sys/callout.h>
#include <sys/kenv.h>
#include <sys/libkern.h>
#include <sys/queue.h>
#include <sys/time.h>

#include <machine/atomic.h>

#include <busdma/kit_printf.h>

/*
 * Picks by the count of a macro's arguments. The kernel's malloc, free, pause and log take more than
 * the C library's do, and a program may use both.
 */
#define BUSDMA_KIT_IF_SEVERAL(kernel, host, ...) BUSDMA_KIT_SIXTEENTH(__VA_ARGS__, kernel, kernel, \
	kernel, kernel, kernel, kernel, kernel, kernel, kernel, kernel, kernel, kernel, kernel, kernel, \
	host, ~)
#define BUSDMA_KIT_FIFTH(a, b, c, d, picked, ...) picked
#define BUSDMA_KIT_SIXTEENTH(a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, picked, ...) picked

#ifdef INVARIANTS
#define BUSDMA_KIT_ASSERTS true
#else
#define BUSDMA_KIT_ASSERTS false
#endif
#define KASSERT(condition, message) do {					\
	if (BUSDMA_KIT_ASSERTS && __predict_false(!(condition)))		\
		panic message;							\
} while (0)
#define MPASS(condition) KASSERT(condition, ("Assertion %s failed", #condition))
#define CTASSERT(condition) _Static_assert(condition, #condition)
#define __assert_unreachable() panic("unreachable code was reached")

/* The system has booted and has not panicked. */
#define SCHEDULER_STOPPED() false
#define KERNEL_PANICKED() false
static const int cold __unused = 0;
static const int dumping __unused = 0;
static const int rebooting __unused = 0;
static const int kdb_active __unused = 0;
static const char *const panicstr __unused = NULL;
static const u_long maxphys __unused = MAXPHYS;
/* In pages. Drivers size what they set aside by it. */
static const long physmem __unused = atop(1L << 30);
#define ZERO_REGION_SIZE (64 * 1024)
extern const void *const zero_region;
/* The tunable boot_verbose. */
extern int bootverbose;

extern volatile int ticks;
static const int tick __unused = 1000;
#define tick_sbt SBT_1MS
#define MSEC_2_TICKS(ms) max(1, ms)
#define TICKS_2_MSEC(count) (count)
/* The ticks that a sleep needs to last at least that long. */
int tvtohz(const struct timeval *time);

/* It waits without sleeping in the kernel's sense, so any lock may be held. */
void DELAY(int microseconds);
#define cpu_spinwait() DELAY(1)
/* They keep out only the other critical sections of threads with the same curcpu. They nest. */
void critical_enter(void);
void critical_exit(void);

/* The lock may be an sx lock or an rwlock too. A sleep drops Giant, and panics unless its lock is held just once. */
struct rwlock;
struct sx;
int busdma_kit_sleep(const void *chan, struct mtx *m, int priority, const char *wmesg, int timo,
    const char *site);
int busdma_kit_sx_sleep(const void *chan, struct sx *sx, int priority, const char *wmesg, int timo,
    const char *site);
int busdma_kit_rw_sleep(const void *chan, struct rwlock *rw, int priority, const char *wmesg, int timo,
    const char *site);
#undef msleep
#undef tsleep
#define msleep(chan, lock, priority, wmesg, timo)					\
	_Generic(lock, struct sx *: busdma_kit_sx_sleep, struct rwlock *: busdma_kit_rw_sleep, \
	    default: busdma_kit_sleep)(chan, BUSDMA_MTX(lock), priority, wmesg, timo, BUSDMA_SITE)
#define tsleep(chan, priority, wmesg, timo) busdma_kit_sleep(chan, NULL, priority, wmesg, timo, BUSDMA_SITE)

/* A time is rounded up to whole ticks. */
int busdma_kit_ticks_until(sbintime_t sbt, int flags);
int busdma_kit_pause(const char *wmesg, int timo);
#define pause(...) BUSDMA_KIT_IF_SEVERAL(busdma_kit_pause, pause, __VA_ARGS__)(__VA_ARGS__)
#define pause_sbt(wmesg, sbt, precision, flags) \
	busdma_kit_pause(wmesg, busdma_kit_ticks_until(sbt, flags))
#define msleep_sbt(chan, mtx, priority, wmesg, sbt, precision, flags) \
	msleep(chan, mtx, priority, wmesg, busdma_kit_ticks_until(sbt, flags))
#define tsleep_sbt(chan, priority, wmesg, sbt, precision, flags) \
	tsleep(chan, priority, wmesg, busdma_kit_ticks_until(sbt, flags))

/* Up to FreeBSD 10 the kernel's had this name. */
#if __FreeBSD_version < 1100000
#define setenv(name, value) kern_setenv(name, value)
#endif

#define busdma_kit_log(level, ...) ((void)(level), (void)printf(__VA_ARGS__))
#define log(...) BUSDMA_KIT_IF_SEVERAL(busdma_kit_log, log, __VA_ARGS__)(__VA_ARGS__)

/* The program is both the kernel and its user, and is privileged. */
#define copyin(from, to, len) (memcpy(to, from, len), 0)
#define copyout(from, to, len) (memcpy(to, from, len), 0)
#define fueword(from, to) copyin(from, to, sizeof(long))
#define fueword32(from, to) copyin(from, to, sizeof(int32_t))
#define suword16(to, value) copyout(&(uint16_t){ value }, to, sizeof(uint16_t))
#define suword32(to, value) copyout(&(uint32_t){ value }, to, sizeof(uint32_t))
#define securelevel_gt(credentials, level) ((void)(credentials), (level) < -1 ? EPERM : 0)
#define priv_check(td, privilege) ((void)(td), 0)

/* Boot-time tracing, witness(4), priorities and notices of removal are accepted, and ignored. */
#define WITNESS_WARN(...) ((void)0)
#define td_rw_rlocks td_locks
#define td_lk_slocks td_locks
#define sched_prio(td, priority) ((void)(td))
#define TSENTER()
#define TSEXIT()
#define gone_in(version, message) ((void)0)
#define gone_in_dev(dev, version, message) ((void)(dev))

#endif
