/* Threads and processes. A handle that a driver has been given stays valid, and so is never freed. */
#ifndef BUSDMA_SYS_PROC_H
#define BUSDMA_SYS_PROC_H

#include <busdma/base.h>

#ifndef MAXCOMLEN
#define MAXCOMLEN 19
#endif

/* Only the library makes these, and it keeps more behind the fields. They are for reading. */
struct thread {
	struct proc *td_proc;
	int td_tid;
	char td_name[20];
	/* These two are for a system call's handler. The library only starts them as zeros. */
	struct ucred *td_ucred;
	long td_retval[2];
	/* For assertions about the locks that are held. The library does not count them here, so it is 0. */
	int td_locks;
};

struct proc {
	struct thread *p_first;
	int p_pid;
	char p_comm[20];
};

BUSDMA_API struct thread *busdma_curthread(void);
BUSDMA_API struct proc *busdma_curproc(void);
BUSDMA_API struct proc *busdma_proc0(void);
BUSDMA_API int busdma_thread_start(struct thread *td);

/* Every thread that these calls did not create appears as thread 0 of proc0. */
#define curthread (busdma_curthread())
#define curproc (busdma_curproc())
#define proc0 (*busdma_proc0())
#define FIRST_THREAD_IN_PROC(p) ((p)->p_first)

#define SRQ_BORING 0

/* sched_add() needs no lock here. */
#define thread_lock(td) ((void)(td))
#define thread_unlock(td) ((void)(td))

/* Lets a thread run that was created with RFSTOPPED. */
BUSDMA_INLINE void
sched_add(struct thread *td, int flags)
{
	(void)flags;
	(void)busdma_thread_start(td);
}

#endif
