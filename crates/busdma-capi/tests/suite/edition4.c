/* kthread(9) as FreeBSD 4 had it. */
#define KTHREAD_API 4
#include "rig.h"

static atomic_bool done;

static void
work(void *arg)
{
	(void)arg;
	for (; !done; nap(1))
		kproc_suspend_loop(curproc);
	kthread_exit(4);
}

TEST(the_names_from_before_freebsd_5_work)
{
	struct proc *p;

	OK(kthread_create(work, NULL, &p, 0, 0, "four"));
	shutdown_kproc(p, 0);
	OK(suspend_kproc(p, 1));
	done = true;
	OK(resume_kproc(p));
	OK(kproc_join(p, 0, NULL));
}
