/* kthread(9) as FreeBSD 5 to 7 had it. */
#define KTHREAD_API 7
#include "rig.h"

static atomic_bool done;

static void
work(void *arg)
{
	(void)arg;
	for (; !done; nap(1))
		kthread_suspend_check(curproc);
	kthread_exit(7);
}

TEST(the_kthread_calls_are_the_process_calls)
{
	struct proc *p;
	int status;

	OK(kthread_create(work, NULL, &p, 0, 0, "edition%d", 7));
	SAME_TEXT(p->p_comm, "edition7");
	OK(kthread_suspend(p, 0));
	done = true;
	OK(kthread_resume(p));
	OK(kproc_join(p, 0, &status));
	EQUAL(status, 7);
}
