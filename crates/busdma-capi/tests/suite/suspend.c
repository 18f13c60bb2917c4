/* Suspending and resuming. */
#include "rig.h"

static struct thread *td;
static struct proc *p;
static atomic_int laps, may_check = 1, must_exit;

static void
work(void *arg)
{
	(void)arg;
	while (!must_exit) {
		if (may_check)
			kproc_suspend_check(curproc);
		laps++;
		nap(1);
	}
}

static void
check_stopped(void)
{
	int before = laps;

	nap(20);
	EQUAL(laps, before);
}

static void
await_lap(void)
{
	int before = laps;

	AWAIT(laps != before);
}

TEST(a_thread_stops_at_its_check_and_one_resume_undoes_every_suspend)
{
	OK(kthread_add(work, NULL, NULL, &td, 0, 0, "worker"));
	OK(kthread_resume(td));
	OK(kthread_suspend(td, 0));
	check_stopped();
	OK(kthread_suspend(td, 1));
	OK(kthread_resume(td));
	await_lap();
}

TEST(a_request_that_times_out_stays_until_it_is_withdrawn)
{
	may_check = 0;
	OK(kthread_add(work, NULL, NULL, &td, 0, 0, "worker"));
	await_lap();
	EQUAL(kthread_suspend(td, hz / 100), EWOULDBLOCK);
	OK(kthread_resume(td));
	may_check = 1;
	await_lap();
	await_lap();

	may_check = 0;
	await_lap();
	await_lap();
	EQUAL(kthread_suspend(td, hz / 100), EWOULDBLOCK);
	may_check = 1;
	for (int before = -1; before != laps; nap(50))
		before = laps;
	OK(kthread_resume(td));
	await_lap();
}

static void
keep_resuming(void *arg)
{
	while (kthread_resume(arg) == 0)
		nap(1);
}

TEST(a_resume_interrupts_a_waiting_suspend)
{
	may_check = 0;
	OK(kthread_add(work, NULL, NULL, &td, 0, 0, "worker"));
	await_lap();
	OK(kthread_add(keep_resuming, td, NULL, NULL, 0, 0, "resumer"));
	EQUAL(kthread_suspend(td, 0), EINTR);
}

static void
exit_when_woken(void *arg)
{
	laps++;
	OK(tsleep(arg != NULL ? (void *)curproc : (void *)curthread, 0, "idle", 0));
}

TEST(a_suspend_wakes_sleepers_on_the_handle_and_ends_when_its_target_exits)
{
	OK(kthread_add(exit_when_woken, NULL, NULL, &td, 0, 0, "thread"));
	OK(kproc_create(exit_when_woken, &p, &p, 0, 0, "process"));
	AWAIT(laps == 2);
	EQUAL(kthread_suspend(td, 0), ESRCH);
	EQUAL(kproc_suspend(p, 0), ESRCH);
	/* The handles outlive what they stand for. */
	EQUAL(kthread_suspend(td, 0), ESRCH);
	EQUAL(kthread_resume(td), ESRCH);
	EQUAL(kproc_resume(p), ESRCH);
	SAME_TEXT(td->td_name, "thread");
}

TEST(a_process_is_suspended_once_every_thread_has_stopped)
{
	for (int i = 0; i < 3; i++)
		OK(kproc_kthread_add(work, NULL, &p, NULL, 0, 0, "pool", "worker%d", i));
	await_lap();
	OK(kproc_suspend(p, 0));
	check_stopped();
	OK(kproc_resume(p));
	await_lap();
	must_exit = 1;
	OK(kproc_join(p, 0, NULL));
}

TEST(only_kernel_threads_and_processes_can_be_suspended)
{
	EQUAL(kthread_suspend(curthread, 1), EINVAL);
	EQUAL(kthread_resume(curthread), EINVAL);
	EQUAL(kproc_suspend(curproc, 1), EINVAL);
	EQUAL(kproc_resume(&proc0), EINVAL);
	EQUAL(kthread_suspend(NULL, 1), EINVAL);
	EQUAL(kthread_resume(NULL), EINVAL);
	EQUAL(kproc_suspend(NULL, 1), EINVAL);
	EQUAL(kproc_resume(NULL), EINVAL);
	OK(kthread_add(work, NULL, NULL, &td, 0, 0, "worker"));
	EQUAL(kthread_suspend(td, -1), EINVAL);
	kthread_suspend_check();
}

static void
suspend_self(void *arg)
{
	*(int *)arg = kthread_suspend(curthread, 0);
}

TEST(a_thread_does_not_wait_for_itself)
{
	int error = 0;

	OK(kthread_add(suspend_self, &error, NULL, &td, 0, 0, "worker"));
	OK(kthread_join(td, 0));
	EQUAL(error, EDEADLK);
}

static void
count_lap(void *arg)
{
	(void)arg;
	laps++;
}

TEST(a_new_thread_that_makes_no_check_is_never_stopped)
{
	for (int i = 1; i <= 200; i++) {
		OK(kthread_add(count_lap, NULL, NULL, &td, 0, 0, "brief"));
		EQUAL(kthread_suspend(td, 0), ESRCH);
		EQUAL(laps, i);
	}
}
