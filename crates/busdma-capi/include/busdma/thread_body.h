/* How a thread is started, and how it leaves from any depth. <sys/kthread.h> is the interface. */
#ifndef BUSDMA_THREAD_BODY_H
#define BUSDMA_THREAD_BODY_H

#include <busdma/base.h>

/* A port whose compiler lacks the built-in pair defines all three. */
#if !defined(BUSDMA_SETJMP) && __STDC_HOSTED__
#include <setjmp.h>
#define BUSDMA_JMP_BUF jmp_buf
#define BUSDMA_SETJMP(buffer) setjmp(buffer)
#define BUSDMA_LONGJMP(buffer) longjmp(buffer, 1)
#elif !defined(BUSDMA_SETJMP)
typedef void *busdma_jmp_buf[5];
#define BUSDMA_JMP_BUF busdma_jmp_buf
#define BUSDMA_SETJMP(buffer) __builtin_setjmp(buffer)
#define BUSDMA_LONGJMP(buffer) __builtin_longjmp(buffer, 1)
#endif

/* The way back to a thread's first C frame. The library gives it out only when it has no frame above. */
struct busdma_exit {
	void (*jump)(struct busdma_exit *self);
};

struct busdma_start {
	void (*body)(void (*func)(void *), void *arg, struct busdma_exit **way_out);
	void (*func)(void *);
	void *arg;
	size_t page_size;
	int pages;
	int flags;
	char name[20];
};

struct busdma_landing {
	struct busdma_exit way_out;
	BUSDMA_JMP_BUF buffer;
};

BUSDMA_INLINE void
busdma_jump(struct busdma_exit *self)
{
	BUSDMA_LONGJMP(((struct busdma_landing *)(void *)self)->buffer);
}

BUSDMA_INLINE void
busdma_thread_body(void (*func)(void *), void *arg, struct busdma_exit **way_out)
{
	struct busdma_landing landing;

	landing.way_out.jump = busdma_jump;
	*way_out = &landing.way_out;
	if (BUSDMA_SETJMP(landing.buffer) == 0)
		func(arg);
	*way_out = NULL;
}

BUSDMA_INLINE BUSDMA_NORETURN void
busdma_leave(struct busdma_exit *way_out)
{
	way_out->jump(way_out);
	__builtin_unreachable();
}

/* A NULL format gives a start that the library refuses. */
BUSDMA_INLINE BUSDMA_PRINTF(5, 0) struct busdma_start
busdma_describe(void (*func)(void *), void *arg, int flags, int pages, const char *fmt, va_list ap)
{
	struct busdma_start start = { busdma_thread_body, NULL, arg, PAGE_SIZE, pages, flags, "" };

	if (fmt != NULL) {
		start.func = func;
		BUSDMA_VSNPRINTF(start.name, sizeof(start.name), fmt, ap);
	}
	return (start);
}

BUSDMA_INLINE void
busdma_run_daemon(void *func)
{
	((void (*)(void))(uintptr_t)func)();
}

#endif
