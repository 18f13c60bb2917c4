/* kthread(9) and kproc(9). Define KTHREAD_API as 8, 7 or 4 for that FreeBSD's edition. */
#ifndef BUSDMA_SYS_KTHREAD_H
#define BUSDMA_SYS_KTHREAD_H

#include <busdma/thread_body.h>
#include <sys/eventhandler.h>
#include <sys/kernel.h>
#include <sys/proc.h>

/* Only RFSTOPPED does anything. RFCFDG, and flags that are not here, give EINVAL. */
#define RFFDG 0x4
#define RFPROC 0x10
#define RFMEM 0x20
#define RFNOWAIT 0x40
#define RFCFDG 0x1000
#define RFSTOPPED 0x20000
#define RFHIGHPID 0x40000

struct kproc_desc {
	const char *arg0;
	void (*func)(void);
	struct proc **global_procpp;
};

struct kthread_desc {
	const char *arg0;
	void (*func)(void);
	struct thread **global_threadpp;
};

BUSDMA_API int busdma_thread_add(const struct busdma_start *start, struct proc *p,
    struct thread **newtdp);
BUSDMA_API int busdma_proc_create(const struct busdma_start *start, struct proc **newpp);
BUSDMA_API int busdma_proc_thread_add(const struct busdma_start *start, struct proc **procptr,
    struct thread **tdptr, const char *procname);
BUSDMA_API int busdma_thread_suspend(struct thread *td, int timo);
BUSDMA_API int busdma_thread_resume(struct thread *td);
BUSDMA_API void busdma_thread_shutdown(struct thread *td);
BUSDMA_API int busdma_proc_suspend(struct proc *p, int timo);
BUSDMA_API int busdma_proc_resume(struct proc *p);
BUSDMA_API void busdma_proc_shutdown(struct proc *p);
/* NULL, unless the thread must now leave. */
BUSDMA_API struct busdma_exit *busdma_suspend_check(void);
/* They panic on a thread that these calls did not create, and in a function that the library called. */
BUSDMA_API struct busdma_exit *busdma_thread_exit(void);
BUSDMA_API struct busdma_exit *busdma_proc_exit(int ecode);

/* Waits for the process to end, and stores its exit status unless `ecode` is NULL. */
BUSDMA_API int busdma_proc_wait(struct proc *p, int timo, int *ecode);
/* Waits for the thread to end. */
BUSDMA_API int busdma_thread_wait(struct thread *td, int timo);

/* Not FreeBSD's. 0 or EINVAL; EWOULDBLOCK after `timo` ticks, unless that is 0; EDEADLK for oneself. */
#define kproc_join(p, timo, ecode) busdma_errno(busdma_proc_wait((p), BUSDMA_AT(timo), (ecode)))
#define kthread_join(td, timo) busdma_errno(busdma_thread_wait((td), BUSDMA_AT(timo)))

BUSDMA_INLINE BUSDMA_PRINTF(6, 7) int
kproc_create(void (*func)(void *), void *arg, struct proc **newpp, int flags, int pages,
    const char *fmt, ...)
{
	va_list ap;

	va_start(ap, fmt);
	const struct busdma_start start = busdma_describe(func, arg, flags, pages, fmt, ap);
	va_end(ap);
	return (busdma_errno(busdma_proc_create(&start, newpp)));
}

BUSDMA_INLINE BUSDMA_PRINTF(8, 9) int
kproc_kthread_add(void (*func)(void *), void *arg, struct proc **procptr, struct thread **tdptr,
    int flags, int pages, const char *procname, const char *fmt, ...)
{
	va_list ap;

	va_start(ap, fmt);
	const struct busdma_start start = busdma_describe(func, arg, flags, pages, fmt, ap);
	va_end(ap);
	return (busdma_errno(busdma_proc_thread_add(&start, procptr, tdptr, procname)));
}

BUSDMA_INLINE void
kproc_start(const void *udata)
{
	const struct kproc_desc *desc = (const struct kproc_desc *)udata;

	if (desc == NULL || desc->func == NULL || desc->arg0 == NULL)
		busdma_panic("kproc_start: the descriptor is incomplete");
	int error = kproc_create(busdma_run_daemon, (void *)(uintptr_t)desc->func,
	    desc->global_procpp, 0, 0, "%s", desc->arg0);
	if (error != 0)
		busdma_panicf("kproc_start: %s: error %d", desc->arg0, error);
}

BUSDMA_INLINE BUSDMA_NORETURN void
kproc_exit(int ecode)
{
	busdma_leave(busdma_proc_exit(ecode));
}

BUSDMA_INLINE int
kproc_suspend(struct proc *p, int timo)
{
	return (busdma_errno(busdma_proc_suspend(p, timo)));
}

BUSDMA_INLINE int
kproc_resume(struct proc *p)
{
	return (busdma_proc_resume(p));
}

/* It concerns the calling thread, whatever `p` is, and does not return if the process is exiting. */
BUSDMA_INLINE void
kproc_suspend_check(struct proc *p)
{
	struct busdma_exit *way_out = busdma_suspend_check();

	(void)p;
	if (way_out != NULL)
		busdma_leave(way_out);
}

BUSDMA_INLINE void
kproc_shutdown(void *arg, int howto)
{
	(void)howto;
	busdma_proc_shutdown((struct proc *)arg);
}

#define kproc_exit(ecode) kproc_exit(BUSDMA_AT(ecode))
#define kproc_suspend(p, timo) kproc_suspend(p, BUSDMA_AT(timo))
#define kproc_suspend_check(p) BUSDMA_AT((kproc_suspend_check)(p))

#if defined(KTHREAD_API) && KTHREAD_API <= 7

#define kthread_create kproc_create
#define kthread_exit kproc_exit
#define kthread_resume kproc_resume
#define kthread_suspend kproc_suspend
#define kthread_suspend_check kproc_suspend_check

#if KTHREAD_API <= 4
#define shutdown_kproc kproc_shutdown
#define resume_kproc kproc_resume
#define suspend_kproc kproc_suspend
#define kproc_suspend_loop kproc_suspend_check
#endif

#else

BUSDMA_INLINE BUSDMA_PRINTF(7, 8) int
kthread_add(void (*func)(void *), void *arg, struct proc *procp, struct thread **newtdpp, int flags,
    int pages, const char *fmt, ...)
{
	va_list ap;

	va_start(ap, fmt);
	const struct busdma_start start = busdma_describe(func, arg, flags, pages, fmt, ap);
	va_end(ap);
	return (busdma_errno(busdma_thread_add(&start, procp, newtdpp)));
}

BUSDMA_INLINE void
kthread_start(const void *udata)
{
	const struct kthread_desc *desc = (const struct kthread_desc *)udata;

	if (desc == NULL || desc->func == NULL || desc->arg0 == NULL)
		busdma_panic("kthread_start: the descriptor is incomplete");
	int error = kthread_add(busdma_run_daemon, (void *)(uintptr_t)desc->func, NULL,
	    desc->global_threadpp, 0, 0, "%s", desc->arg0);
	if (error != 0)
		busdma_panicf("kthread_start: %s: error %d", desc->arg0, error);
}

BUSDMA_INLINE BUSDMA_NORETURN void
kthread_exit(void)
{
	busdma_leave(busdma_thread_exit());
}

BUSDMA_INLINE int
kthread_suspend(struct thread *td, int timo)
{
	return (busdma_errno(busdma_thread_suspend(td, timo)));
}

BUSDMA_INLINE int
kthread_resume(struct thread *td)
{
	return (busdma_thread_resume(td));
}

#if defined(KTHREAD_API) && KTHREAD_API == 8
BUSDMA_INLINE void
kthread_suspend_check(struct thread *td)
{
	(void)td;
	(kproc_suspend_check)(NULL);
}
#else
BUSDMA_INLINE void
kthread_suspend_check(void)
{
	(kproc_suspend_check)(NULL);
}
#endif

BUSDMA_INLINE void
kthread_shutdown(void *arg, int howto)
{
	(void)howto;
	busdma_thread_shutdown((struct thread *)arg);
}

#define kthread_exit() BUSDMA_AT((kthread_exit)())
#define kthread_suspend(td, timo) kthread_suspend(td, BUSDMA_AT(timo))
#define kthread_suspend_check(...) BUSDMA_AT((kthread_suspend_check)(__VA_ARGS__))

#endif

#endif
