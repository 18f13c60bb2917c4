/* taskqueue(9), and groups of its queues. */
#include "rig.h"

#include <sys/gtaskqueue.h>
#include <sys/interrupt.h>
#include <sys/malloc.h>
#include <sys/taskqueue.h>

static struct taskqueue *queue;
static atomic_int order, begun, ended, may_end;

static void
create(int threads)
{
	queue = taskqueue_create("tests", M_WAITOK, taskqueue_thread_enqueue, &queue);
	OK(taskqueue_start_threads(&queue, threads, PI_NET, "tests"));
}

static void
note(void *digit, int pending)
{
	order = order * 100 + (int)(intptr_t)digit * 10 + pending;
}

static void
linger(void *context __unused, int pending __unused)
{
	begun++;
	AWAIT(may_end);
	nap(5);
	ended++;
}

TEST(tasks_run_by_priority_and_once_for_all_their_requests)
{
	struct task low = TASK_INITIALIZER(0, note, (void *)1), high = TASK_INITIALIZER(5, note, (void *)2);
	struct task cancelled = TASK_INITIALIZER(0, note, (void *)3);
	u_int pending;

	create(1);
	taskqueue_block(queue);
	taskqueue_enqueue(queue, &low);
	taskqueue_enqueue(queue, &cancelled);
	taskqueue_enqueue(queue, &high);
	taskqueue_enqueue(queue, &low);
	CHECK(taskqueue_cancel(queue, &cancelled, &pending) == 0 && pending == 1 && order == 0);
	taskqueue_unblock(queue);
	taskqueue_free(queue);
	EQUAL(order, 2112);
}

TEST(a_running_task_cannot_be_cancelled_and_a_drain_waits_for_it)
{
	struct task task = TASK_INITIALIZER(0, linger, NULL);

	taskqueue_enqueue(taskqueue_thread, &task);
	AWAIT(begun == 1);
	EQUAL(taskqueue_cancel(taskqueue_thread, &task, NULL), EBUSY);
	may_end = true;
	taskqueue_drain(taskqueue_thread, &task);
	EQUAL(ended, 1);
}

TEST(draining_a_queue_waits_for_every_thread)
{
	struct task tasks[5];

	create(2);
	for (int i = 0; i < 5; i++) {
		TASK_INIT(&tasks[i], 0, linger, NULL);
		taskqueue_enqueue(queue, &tasks[i]);
	}
	AWAIT(begun == 2);
	may_end = true;
	taskqueue_drain_all(queue);
	EQUAL(ended, 5);
	taskqueue_free(queue);
}

TEST(a_task_that_is_freed_while_it_is_queued_is_named_and_never_runs)
{
	struct task *task = malloc(sizeof(*task), M_TEMP, M_WAITOK);

	(void)DEVICE;
	create(1);
	TASK_INIT(task, 0, note, (void *)1);
	taskqueue_block(queue);
	taskqueue_enqueue(queue, task);
	free(task, M_TEMP);
	FINDING("use-after-destroy", __LINE__ - 2);
	taskqueue_free(queue);
	EQUAL(order, 0);
}

TEST(a_task_that_a_freed_queue_cannot_run_is_named_and_is_not_waited_for)
{
	struct task task = TASK_INITIALIZER(0, note, (void *)1);

	(void)DEVICE;
	queue = taskqueue_create("no threads", M_WAITOK, taskqueue_thread_enqueue, &queue);
	taskqueue_enqueue(queue, &task);
	taskqueue_free(queue);
	FINDING("use-after-destroy", __LINE__ - 2);
	EQUAL(taskqueue_enqueue(queue, &task), EPIPE);
	FINDING("use-after-destroy", __LINE__ - 1);
	taskqueue_drain(queue, &task);
}

TEST_PANICS("has not been created", threads_for_a_queue_that_could_not_be_created_panic)
{
	taskqueue_start_threads(&queue, 1, PI_NET, "tests");
}

TEST(a_timed_task_runs_unless_it_is_cancelled)
{
	struct timeout_task task;
	u_int pending;

	TIMEOUT_TASK_INIT(taskqueue_swi, &task, 0, note, (void *)4);
	EQUAL(taskqueue_enqueue_timeout(taskqueue_swi, &task, 1000 * hz), 0);
	CHECK(taskqueue_cancel_timeout(taskqueue_swi, &task, &pending) == 0 && pending == 1);
	taskqueue_enqueue_timeout(taskqueue_swi, &task, 1);
	AWAIT(order == 41);
	taskqueue_drain_timeout(taskqueue_swi, &task);
}

static void
dawdle(void *context __unused)
{
	begun++;
	DELAY(20000);
}

TEST(a_timed_task_can_be_cancelled_under_a_mutex_just_as_its_time_comes)
{
	struct timeout_task task;
	u_int pending;

	(void)DEVICE;
	queue = taskqueue_create("tests", M_WAITOK, dawdle, NULL);
	TIMEOUT_TASK_INIT(queue, &task, 0, note, (void *)1);
	taskqueue_enqueue_timeout(queue, &task, 1);
	AWAIT(begun == 1);
	mtx_pool_lock(mtxpool_sleep, NULL);
	CHECK(taskqueue_cancel_timeout(queue, &task, &pending) == 0 && pending == 1);
	mtx_pool_unlock(mtxpool_sleep, NULL);
	taskqueue_free(queue);
}

TEST(a_task_that_is_initialised_while_it_is_due_is_named_and_starts_afresh)
{
	struct timeout_task task;

	(void)DEVICE;
	create(1);
	taskqueue_block(queue);
	TIMEOUT_TASK_INIT(queue, &task, 0, note, (void *)1);
	taskqueue_enqueue_timeout(queue, &task, 1000 * hz);
	TIMEOUT_TASK_INIT(queue, &task, 0, note, (void *)2);
	FINDING("use-after-destroy", __LINE__ - 2);
	taskqueue_enqueue(queue, &task.t);
	TASK_INIT(&task.t, 0, note, (void *)3);
	FINDING("use-after-destroy", __LINE__ - 2);
	taskqueue_enqueue(queue, &task.t);
	taskqueue_free(queue);
	EQUAL(order, 31);
}

static void
note_giant(void *digit, int pending __unused)
{
	note(digit, mtx_owned(&Giant));
}

TEST(only_the_giant_queue_runs_its_tasks_under_giant)
{
	struct task task = TASK_INITIALIZER(0, note_giant, (void *)1);

	mtx_lock(&Giant);
	taskqueue_enqueue(taskqueue_swi_giant, &task);
	taskqueue_drain(taskqueue_swi_giant, &task);
	taskqueue_enqueue(taskqueue_swi, &task);
	taskqueue_drain(taskqueue_swi, &task);
	mtx_unlock(&Giant);
	EQUAL(order, 1110);
}

TASKQGROUP_DEFINE(tests, 2, 1);

static void
linger_in_group(void *context)
{
	linger(context, 1);
}

TEST(a_group_runs_tasks_side_by_side_until_they_are_blocked_or_detached)
{
	struct grouptask tasks[2];

	mi_startup();
	for (int i = 0; i < 2; i++) {
		GROUPTASK_INIT(&tasks[i], 0, linger_in_group, NULL);
		taskqgroup_attach(qgroup_tests, &tasks[i], tasks, DEVICE, (struct resource *)NULL, "task");
		OK(GROUPTASK_ENQUEUE(&tasks[i]));
	}
	AWAIT(begun == 2);
	EQUAL(tasks[0].gt_task.ta_flags, 0);
	OK(GROUPTASK_ENQUEUE(&tasks[0]));
	OK(GROUPTASK_ENQUEUE(&tasks[0]));
	EQUAL(tasks[0].gt_task.ta_flags, TASK_ENQUEUED);
	may_end = true;
	grouptask_block(&tasks[0]);
	EQUAL(GROUPTASK_ENQUEUE(&tasks[0]), EAGAIN);
	taskqgroup_detach(qgroup_tests, &tasks[1]);
	EQUAL(ended, 3);
	EQUAL(GROUPTASK_ENQUEUE(&tasks[1]), EAGAIN);
	FINDING("use-after-destroy", __LINE__ - 1);
	grouptask_unblock(&tasks[0]);
	OK(GROUPTASK_ENQUEUE(&tasks[0]));
	taskqgroup_drain_all(qgroup_tests);
	EQUAL(ended, 4);
}

static void
come_again(void *task, int pending __unused)
{
	if (!may_end)
		taskqueue_enqueue(queue, task);
}

TEST(draining_a_queue_does_not_wait_for_later_tasks_of_a_higher_priority)
{
	struct task endless = TASK_INITIALIZER(5, come_again, &endless);

	create(1);
	taskqueue_enqueue(queue, &endless);
	for (int i = 0; i < 200; i++)
		taskqueue_drain_all(queue);
	may_end = true;
	taskqueue_free(queue);
}

TEST(a_queues_owner_is_told_once_of_a_task_that_is_enqueued_twice)
{
	struct task task = TASK_INITIALIZER(0, note, (void *)1);

	queue = taskqueue_create("tests", M_WAITOK, dawdle, NULL);
	taskqueue_enqueue(queue, &task);
	taskqueue_enqueue(queue, &task);
	taskqueue_run(queue);
	CHECK(begun == 1 && order == 12);
	taskqueue_free(queue);
}

TEST(a_timed_task_that_is_enqueued_at_once_does_not_count_its_timer)
{
	struct timeout_task task;

	TIMEOUT_TASK_INIT(taskqueue_swi, &task, 0, note, (void *)1);
	EQUAL(taskqueue_enqueue_timeout(taskqueue_swi, &task, 1000 * hz), 0);
	EQUAL(taskqueue_enqueue_timeout(taskqueue_swi, &task, -1), 1);
	EQUAL(taskqueue_enqueue_timeout(taskqueue_swi, &task, 0), 0);
	taskqueue_drain_timeout(taskqueue_swi, &task);
}

static void
note_in_group(void *digit)
{
	note(digit, 1);
}

TEST(a_groups_tasks_run_as_they_came_whatever_their_priorities)
{
	struct grouptask tasks[2];

	mi_startup();
	for (int i = 0; i < 2; i++) {
		GROUPTASK_INIT(&tasks[i], i, note_in_group, (void *)(intptr_t)(i + 1));
		OK(taskqgroup_attach_cpu(qgroup_tests, &tasks[i], tasks, 0, (device_t)NULL, (struct resource *)NULL, "task"));
		taskqueue_block(tasks[i].gt_taskqueue);
		OK(GROUPTASK_ENQUEUE(&tasks[i]));
	}
	taskqueue_unblock(tasks[0].gt_taskqueue);
	taskqgroup_drain_all(qgroup_tests);
	EQUAL(order, 1121);
}

TEST(a_software_interrupt_needs_no_cookie)
{
	OK(swi_add(NULL, "unused", dawdle, NULL, SWI_NET, INTR_MPSAFE, NULL));
	EQUAL(swi_remove(NULL), EINVAL);
}
