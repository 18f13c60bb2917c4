/* The library's kthread(9) and kproc(9), whose waits here drop Giant. */
#ifndef BUSDMA_KIT_SYS_KTHREAD_H
#define BUSDMA_KIT_SYS_KTHREAD_H

#include_next <sys/kthread.h>

#include <sys/mutex.h>

#undef kproc_join
#undef kthread_join
#undef kproc_suspend
#undef kproc_suspend_check
#define kproc_join(p, timo, ecode) \
	BUSDMA_KIT_WITHOUT_GIANT(busdma_errno(busdma_proc_wait(p, BUSDMA_AT(timo), ecode)))
#define kthread_join(td, timo) BUSDMA_KIT_WITHOUT_GIANT(busdma_errno(busdma_thread_wait(td, BUSDMA_AT(timo))))
#define kproc_suspend(p, timo) BUSDMA_KIT_WITHOUT_GIANT((kproc_suspend)(p, BUSDMA_AT(timo)))
#define kproc_suspend_check(p) ((void)BUSDMA_KIT_WITHOUT_GIANT((BUSDMA_AT((kproc_suspend_check)(p)), 0)))

/* In the older edition these two are names for those above. */
#if !defined(KTHREAD_API) || KTHREAD_API > 7
#undef kthread_suspend
#undef kthread_suspend_check
#define kthread_suspend(td, timo) BUSDMA_KIT_WITHOUT_GIANT((kthread_suspend)(td, BUSDMA_AT(timo)))
#define kthread_suspend_check(...) \
	((void)BUSDMA_KIT_WITHOUT_GIANT((BUSDMA_AT((kthread_suspend_check)(__VA_ARGS__)), 0)))
#endif

#endif
