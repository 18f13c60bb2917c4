/* The library's processes. A user's is only ever the test program, which takes no signals from drivers. */
#ifndef BUSDMA_KIT_SYS_PROC_H
#define BUSDMA_KIT_SYS_PROC_H

#include_next <sys/proc.h>

#include <signal.h>

#define p_pgid p_pid
#define PROC_LOCK(p) ((void)(p))
#define PROC_UNLOCK(p) ((void)(p))
#define kern_psignal(p, signal) ((void)(p))

/* Accepted, and ignored. */
#define THREAD_NO_SLEEPING() ((void)0)
#define THREAD_SLEEPING_OK() ((void)0)

#endif
