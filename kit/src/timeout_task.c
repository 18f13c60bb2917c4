/* taskqueue(9)'s tasks that are enqueued by a callout. */
#include <sys/taskqueue.h>

#include "private.h"

/* It is each task's callout's lock, so a cancel never has to sleep. It also guards `draining`. */
KIT_MUTEX(timers_lock, "timeout tasks");

void
busdma_kit_timeout_task_init(struct taskqueue *queue, struct timeout_task *task, int priority,
    task_fn_t *func, void *context)
{
	callout_init_mtx(&task->c, &timers_lock, 0);
	TASK_INIT(&task->t, priority, func, context);
	task->q = queue;
	task->draining = false;
}

static void
expire(void *arg)
{
	struct timeout_task *task = arg;

	callout_deactivate(&task->c);
	busdma_kit_taskqueue_enqueue(task->q, &task->t, task->c.c_site);
}

int
busdma_kit_taskqueue_enqueue_timeout(struct taskqueue *queue, struct timeout_task *task, int timo,
    const char *site)
{
	mtx_lock(&timers_lock);
	int pending = task->draining ? -1 : task->t.ta_pending + (timo != 0 && callout_active(&task->c));
	task->q = queue;
	if (pending >= 0 && timo == 0)
		busdma_kit_taskqueue_enqueue(queue, &task->t, site);
	else if (pending >= 0 && (timo > 0 || !callout_active(&task->c)))
		busdma_kit_callout_reset(&task->c, tick_sbt * abs(timo), expire, task, 0, site);
	mtx_unlock(&timers_lock);
	return (pending);
}

int
taskqueue_cancel_timeout(struct taskqueue *queue, struct timeout_task *task, u_int *pending)
{
	mtx_lock(&timers_lock);
	bool was_set = callout_stop(&task->c) > 0;
	int error = taskqueue_cancel(queue, &task->t, pending);
	mtx_unlock(&timers_lock);
	if (pending != NULL)
		*pending += was_set;
	return (error);
}

static void
set_draining(struct timeout_task *task, bool draining)
{
	mtx_lock(&timers_lock);
	task->draining = draining;
	mtx_unlock(&timers_lock);
}

void
taskqueue_drain_timeout(struct taskqueue *queue, struct timeout_task *task)
{
	set_draining(task, true);
	callout_drain(&task->c);
	taskqueue_drain(queue, &task->t);
	set_draining(task, false);
}
