/* taskqueue(9)'s tasks that are enqueued by a callout. */
#include <sys/taskqueue.h>

void
busdma_kit_timeout_task_init(struct taskqueue *queue, struct timeout_task *task, int priority,
    task_fn_t *func, void *context)
{
	callout_init(&task->c, 1);
	TASK_INIT(&task->t, priority, func, context);
	task->q = queue;
	task->draining = false;
}

static void
expire(void *arg)
{
	struct timeout_task *task = arg;

	busdma_kit_taskqueue_enqueue(task->q, &task->t, task->c.c_site);
}

int
busdma_kit_taskqueue_enqueue_timeout(struct taskqueue *queue, struct timeout_task *task, int timo,
    const char *site)
{
	int pending = task->t.ta_pending + callout_pending(&task->c);

	if (__atomic_load_n(&task->draining, __ATOMIC_SEQ_CST))
		return (-1);
	task->q = queue;
	if (timo == 0)
		busdma_kit_taskqueue_enqueue(queue, &task->t, site);
	else if (timo > 0 || !callout_pending(&task->c))
		busdma_kit_callout_reset(&task->c, tick_sbt * abs(timo), expire, task, 0, site);
	return (pending);
}

int
taskqueue_cancel_timeout(struct taskqueue *queue, struct timeout_task *task, u_int *pending)
{
	/* expire() takes no lock of the caller's, so it is safe to wait for. */
	bool was_set = callout_drain(&task->c) > 0;
	int error = taskqueue_cancel(queue, &task->t, pending);

	if (pending != NULL)
		*pending += was_set;
	return (error);
}

void
taskqueue_drain_timeout(struct taskqueue *queue, struct timeout_task *task)
{
	__atomic_store_n(&task->draining, true, __ATOMIC_SEQ_CST);
	/* A run that began before the flag was set may have set the timer again. */
	for (int round = 0; round < 2; round++) {
		callout_drain(&task->c);
		taskqueue_drain(queue, &task->t);
	}
	__atomic_store_n(&task->draining, false, __ATOMIC_SEQ_CST);
}
