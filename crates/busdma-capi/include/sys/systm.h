/* sleep(9) and panic(9). */
#ifndef BUSDMA_SYS_SYSTM_H
#define BUSDMA_SYS_SYSTM_H

#include <busdma/base.h>

static const int hz __attribute__((__unused__)) = 1000;

#define PCATCH 0x100 /* EINTR if the thread's process is exiting */
#define PDROP 0x200  /* return with the mutex unlocked */

/* Priorities are accepted, and ignored. */
#define PVM 84
#define PRIBIO 92
#define PZERO 100
#define PWAIT 108

BUSDMA_API int busdma_sleep(const void *chan, struct mtx *m, int priority, const char *wmesg,
    int timo);
BUSDMA_API void busdma_wakeup(const void *chan);
BUSDMA_API void busdma_wakeup_one(const void *chan);

/* 0, EWOULDBLOCK or EINTR; or EINVAL unless `m` is NULL or is held exactly once. */
BUSDMA_INLINE int
msleep(const void *chan, struct mtx *m, int priority, const char *wmesg, int timo)
{
	return (busdma_errno(busdma_sleep(chan, m, priority, wmesg, timo)));
}
#define mtx_sleep msleep

BUSDMA_INLINE int
tsleep(const void *chan, int priority, const char *wmesg, int timo)
{
	return (msleep(chan, NULL, priority, wmesg, timo));
}

#define msleep(chan, m, priority, wmesg, timo) msleep(chan, BUSDMA_MTX(m), priority, wmesg, BUSDMA_AT(timo))
#define tsleep(chan, priority, wmesg, timo) tsleep(chan, priority, wmesg, BUSDMA_AT(timo))

BUSDMA_INLINE void
wakeup(const void *chan)
{
	busdma_wakeup(chan);
}

BUSDMA_INLINE void
wakeup_one(const void *chan)
{
	busdma_wakeup_one(chan);
}

BUSDMA_INLINE BUSDMA_NORETURN BUSDMA_PRINTF(1, 2) void
busdma_panicf(const char *fmt, ...)
{
	char message[256];
	va_list ap;

	va_start(ap, fmt);
	BUSDMA_VSNPRINTF(message, sizeof(message), fmt, ap);
	va_end(ap);
	busdma_panic(message);
}

/* A kernel has its own. */
#if __STDC_HOSTED__ && !defined(panic)
#define panic(...) busdma_panicf(__VA_ARGS__)
#endif

#endif
