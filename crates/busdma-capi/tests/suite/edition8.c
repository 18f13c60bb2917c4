/* kthread(9) as FreeBSD 8.0 had it. */
#define KTHREAD_API 8
#include "rig.h"

static atomic_bool done;

static void
work(void *arg)
{
	(void)arg;
	for (; !done; nap(1))
		kthread_suspend_check(curthread);
	kthread_exit();
}

TEST(the_suspend_check_takes_the_thread)
{
	struct thread *td;

	OK(kthread_add(work, NULL, NULL, &td, 0, 0, "eight"));
	OK(kthread_suspend(td, 0));
	done = true;
	OK(kthread_resume(td));
	OK(kthread_join(td, 0));
}
