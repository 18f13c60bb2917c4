/* Creating threads and processes, and their exit. */
#include <limits.h>
#include <pthread.h>

#include "rig.h"

static struct thread *td;
static struct proc *p;
static atomic_int steps;

static void
step(void *arg)
{
	(void)arg;
	steps++;
}

static void
run_until_told(void *arg)
{
	(void)arg;
	steps++;
	for (;;) {
		kthread_suspend_check();
		nap(1);
	}
}

static void
look_at_self(void *arg)
{
	CHECK(curthread == td && curproc == td->td_proc && arg == &steps);
	steps++;
}

TEST(a_thread_joins_proc0_and_finds_its_handle_stored)
{
	for (int i = 1; i <= 50; i++) {
		OK(kthread_add(look_at_self, &steps, NULL, &td, 0, 0, "%s:%02d", "rx", i));
		OK(kthread_join(td, 0));
		EQUAL(steps, i);
	}
	SAME_TEXT(td->td_name, "rx:50");
	CHECK(td->td_proc == &proc0 && proc0.p_pid == 0 && td->td_tid != 0);
}

static void
look_at_process(void *arg)
{
	CHECK(curproc == p && FIRST_THREAD_IN_PROC(p) == curthread && p->p_pid != 0);
	OK(kthread_add(look_at_self, arg, curproc, &td, 0, 0, "helper"));
}

TEST(a_process_ends_with_its_last_thread_and_returning_is_exiting)
{
	int status = -1;

	OK(kproc_create(look_at_process, &steps, &p, RFFDG | RFPROC | RFMEM | RFNOWAIT | RFHIGHPID, 0,
	    "daemon%d", 7));
	OK(kproc_join(p, 0, &status));
	CHECK(status == 0 && steps == 1 && td->td_proc == p);
	SAME_TEXT(p->p_comm, "daemon7");
	EQUAL(kthread_add(step, NULL, p, NULL, 0, 0, "late"), ESRCH);
}

static void
check_host_name(void *arg)
{
	char name[32] = "";
	FILE *file = fopen("/proc/thread-self/comm", "r");

	CHECK(file != NULL && fgets(name, sizeof(name), file) != NULL && fclose(file) == 0);
	SAME_TEXT(name, arg);
}

TEST(names_are_cut_to_19_bytes_and_the_host_sees_them)
{
	static char expected[] = "a-name-that-is-\n", accented[] = "123456789012345\n";
	const char *volatile name = "a-name-that-is-far-too-long";

	OK(kproc_kthread_add(check_host_name, expected, &p, &td, 0, 0, "100%s-and-also-too-long", "%s", name));
	OK(kthread_join(td, 0));
	SAME_TEXT(td->td_name, "a-name-that-is-far-");
	SAME_TEXT(p->p_comm, "100%s-and-also-too-");
	name = "123456789012345678\xc3\xa9";
	OK(kthread_add(check_host_name, accented, NULL, &td, 0, 0, "%s", name));
	OK(kthread_join(td, 0));
	SAME_TEXT(td->td_name, "123456789012345678\xc3");
}

TEST(out_pointers_may_be_null)
{
	OK(kthread_add(step, NULL, NULL, NULL, 0, 0, "thread"));
	OK(kproc_create(step, NULL, NULL, 0, 0, "process"));
	OK(kproc_kthread_add(step, NULL, &p, NULL, 0, 0, "process", "thread"));
	AWAIT(steps == 3);
}

TEST(a_stopped_thread_runs_after_sched_add)
{
	OK(kthread_add(step, NULL, NULL, &td, RFSTOPPED, 0, "thread"));
	OK(kproc_create(step, NULL, &p, RFSTOPPED, 0, "process"));
	EQUAL(kthread_join(td, 30), EWOULDBLOCK);
	EQUAL(steps, 0);
	sched_add(td, SRQ_BORING);
	sched_add(FIRST_THREAD_IN_PROC(p), SRQ_BORING);
	AWAIT(steps == 2);
}

TEST(a_failed_creation_leaves_the_out_pointers_alone)
{
	OK(busdma_tune("kern.maxproc", 1));
	EQUAL(busdma_tune("kern.unknown", 1), EINVAL);
	EQUAL(kproc_create(step, NULL, &p, RFCFDG, 0, "x"), EINVAL);
	EQUAL(kthread_add(step, NULL, NULL, &td, 1 << 30, 0, "x"), EINVAL);
	EQUAL(kthread_add(step, NULL, NULL, &td, 0, -1, "x"), EINVAL);
	EQUAL(kthread_add(NULL, NULL, NULL, &td, 0, 0, "x"), EINVAL);
	EQUAL(kproc_kthread_add(step, NULL, NULL, &td, 0, 0, "x", "x"), EINVAL);
	EQUAL(kproc_kthread_add(step, NULL, &p, &td, 0, 0, NULL, "x"), EINVAL);
	EQUAL(kproc_kthread_add(step, NULL, &p, &td, 0, INT_MAX, "x", "x"), ENOMEM);
	OK(kproc_create(step, NULL, NULL, RFSTOPPED, 0, "the only one"));
	EQUAL(kproc_create(step, NULL, &p, 0, 0, "x"), EAGAIN);
	CHECK(p == NULL && td == NULL && steps == 0);
	EQUAL(busdma_tune("kern.maxproc", 2), EBUSY);
}

static void
use_stack(void *arg)
{
	volatile char frame[3 << 20];

	for (size_t i = 0; i < sizeof(frame); i += PAGE)
		frame[i] = 1;
	step(arg);
}

TEST(pages_sets_the_stack_and_is_raised_to_the_minimum)
{
	OK(kthread_add(use_stack, NULL, NULL, NULL, 0, 1024, "large"));
	OK(kthread_add(step, NULL, NULL, NULL, 0, 1, "small"));
	AWAIT(steps == 2);
}

static void *
add_to_shared_process(void *arg)
{
	OK(kproc_kthread_add(run_until_told, NULL, &p, arg, 0, 0, "shared", "worker"));
	return (NULL);
}

TEST(first_calls_of_kproc_kthread_add_at_once_make_one_process)
{
	struct thread *workers[8];
	pthread_t callers[8];

	for (int i = 0; i < 8; i++)
		OK(pthread_create(&callers[i], NULL, add_to_shared_process, &workers[i]));
	for (int i = 0; i < 8; i++) {
		OK(pthread_join(callers[i], NULL));
		CHECK(workers[i]->td_proc == p);
	}
	SAME_TEXT(p->p_comm, "shared");
}

static __attribute__((noinline)) void
descend(int depth, bool whole_process)
{
	volatile char frame[100];

	frame[0] = 0;
	if (depth > 0)
		descend(depth - 1, whole_process);
	else if (depth == 0)
		whole_process ? kproc_exit(42) : kthread_exit();
	steps += 100 + frame[0];
}

static void
exit_deep(void *arg)
{
	steps++;
	descend(50, arg != NULL);
}

TEST(exit_does_not_return_from_any_depth)
{
	OK(kthread_add(exit_deep, NULL, NULL, &td, 0, 0, "thread"));
	OK(kthread_join(td, 0));
	EQUAL(steps, 1);
}

static struct mtx gate;

static void
exit_once_admitted(void *arg)
{
	mtx_lock(&gate);
	mtx_unlock(&gate);
	exit_deep(arg);
}

TEST(exit_wakes_sleepers_on_the_thread_and_on_the_process)
{
	int status;

	mtx_init(&gate, "gate", NULL, MTX_DEF);
	mtx_lock(&gate);
	OK(kthread_add(exit_once_admitted, NULL, NULL, &td, 0, 0, "thread"));
	OK(msleep(td, &gate, 0, "thread", 0));
	OK(kproc_create(exit_once_admitted, &p, &p, 0, 0, "process"));
	OK(msleep(p, &gate, 0, "process", 0));
	OK(kproc_join(p, 0, &status));
	CHECK(status == 42 && steps == 2);
	mtx_destroy(&gate);
}

static void
sleep_until_interrupted(void *arg)
{
	steps++;
	EQUAL(tsleep(arg, PCATCH, "idle", 0), EINTR);
	EQUAL(kthread_add(step, NULL, curproc, NULL, 0, 0, "late"), ESRCH);
	nap(20);
	steps++;
}

static void
exit_with_company(void *arg)
{
	OK(kthread_add(sleep_until_interrupted, arg, curproc, NULL, 0, 0, "sleeper"));
	OK(kthread_add(run_until_told, NULL, curproc, NULL, 0, 0, "checker"));
	AWAIT(steps == 2);
	kproc_exit(3);
}

TEST(kproc_exit_takes_the_other_threads_along_and_waits_for_them)
{
	int status;

	OK(kproc_create(exit_with_company, &steps, &p, 0, 0, "process"));
	OK(kproc_join(p, 0, &status));
	CHECK(status == 3 && steps == 3);
}

static void
exit_from_callback(void *arg, bus_dma_segment_t *segs, int nseg, int error)
{
	(void)arg, (void)segs, (void)nseg, (void)error;
	kthread_exit();
}

static void
load_and_exit(void *tag)
{
	(void)bus_dmamap_load(tag, new_map(tag), pages(1), 1, exit_from_callback, NULL, 0);
	steps++;
}

TEST(a_callback_that_was_not_deferred_can_exit)
{
	OK(kthread_add(load_and_exit, TAG(BD_FLAGS(0)), NULL, &td, 0, 0, "loader"));
	OK(kthread_join(td, 0));
	EQUAL(steps, 0);
}

TEST_PANICS("kthread_exit: called on a thread that is no kernel thread", the_main_thread_cannot_exit)
{
	kthread_exit();
}

static void
exit_from_handler(void *arg, int howto)
{
	(void)arg;
	kproc_exit(howto);
}

static void
shut_down(void *arg)
{
	(void)arg;
	EVENTHANDLER_INVOKE(shutdown_final, 0);
}

TEST_PANICS("kproc_exit: called from a function that busdma called", a_handler_cannot_exit)
{
	EVENTHANDLER_REGISTER(shutdown_final, exit_from_handler, NULL, SHUTDOWN_PRI_DEFAULT);
	OK(kproc_create(shut_down, NULL, &p, 0, 0, "reboot"));
	OK(kproc_join(p, 0, NULL));
}

static struct thread *_Atomic selves[40];
static struct proc *_Atomic homes[40];

static void
show_self(void *arg)
{
	size_t i = (uintptr_t)arg;

	if (i % 2 == 0)
		selves[i] = curthread;
	else
		homes[i] = curproc;
}

TEST(handles_from_curthread_and_curproc_outlive_many_later_threads)
{
	for (uintptr_t i = 0; i < 40; i++) {
		OK(kproc_create(show_self, (void *)i, NULL, 0, 0, "n%d", (int)i));
		AWAIT(selves[i] != NULL || homes[i] != NULL);
	}
	SAME_TEXT(selves[0]->td_proc->p_comm, "n0");
	SAME_TEXT(FIRST_THREAD_IN_PROC(homes[1])->td_name, "n1");
	OK(kproc_join(homes[1], 0, NULL));
}
