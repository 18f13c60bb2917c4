/* Groups of task queues. One mutex guards every task's flags and queue. */
#include <sys/gtaskqueue.h>

#include "private.h"

static MALLOC_DEFINE(M_TASKQGROUP, "taskqgroup", "groups of task queues");
KIT_MUTEX(groups_lock, "task queue groups");

struct taskqgroup {
	int count, next;
	struct taskqueue *queues[];
};

struct taskqgroup *
busdma_kit_taskqgroup_create(const char *name, int count, const char *site)
{
	KASSERT(count > 0, ("%s: a group needs a queue", site));
	struct taskqgroup *group = busdma_kit_malloc(1, sizeof(*group) + sizeof(void *) * (size_t)count,
	    M_TASKQGROUP, M_WAITOK | M_ZERO, site);

	group->count = count;
	for (struct taskqueue **queue = group->queues; queue != group->queues + count; queue++) {
		*queue = busdma_kit_taskqueue_create(name, M_WAITOK, taskqueue_thread_enqueue, queue, site);
		if (busdma_kit_taskqueue_start(queue, 1, site, "%s_%d", name, (int)(queue - group->queues)) != 0)
			panic("cannot start a thread of %s", name);
	}
	return (group);
}

void
taskqgroup_destroy(struct taskqgroup *group)
{
	for (int i = 0; i < group->count; i++)
		taskqueue_free(group->queues[i]);
	free(group, M_TASKQGROUP);
}

void
taskqgroup_drain_all(struct taskqgroup *group)
{
	for (int i = 0; i < group->count; i++)
		taskqueue_drain_all(group->queues[i]);
}

static void
change_flags(struct gtask *task, u_int set, u_int clear)
{
	mtx_lock(&groups_lock);
	task->ta_flags = (task->ta_flags & ~clear) | set;
	mtx_unlock(&groups_lock);
}

static void
run(void *context, int pending __unused)
{
	struct gtask *task = context;

	change_flags(task, 0, TASK_ENQUEUED);
	task->ta_func(task->ta_context);
}

void
busdma_kit_grouptask_init(struct grouptask *task, int priority __unused, gtask_fn_t *func, void *context)
{
	TASK_INIT(&task->gt_task.ta_task, 0, run, &task->gt_task);
	task->gt_task.ta_flags = 0;
	task->gt_task.ta_func = func;
	task->gt_task.ta_context = context;
}

int
busdma_kit_grouptask_enqueue(struct grouptask *task, const char *site)
{
	int error = EAGAIN;

	mtx_lock(&groups_lock);
	if (task->gt_taskqueue == NULL) {
		busdma_kit_report("use-after-destroy", site, "a task was enqueued that is not attached to a group");
	} else if ((task->gt_task.ta_flags & TASK_ENQUEUED) != 0) {
		error = 0;
	} else if ((task->gt_task.ta_flags & TASK_NOENQUEUE) == 0) {
		task->gt_task.ta_flags |= TASK_ENQUEUED;
		error = busdma_kit_taskqueue_enqueue(task->gt_taskqueue, &task->gt_task.ta_task, site);
	}
	mtx_unlock(&groups_lock);
	return (error);
}

void
grouptask_block(struct grouptask *task)
{
	change_flags(&task->gt_task, TASK_NOENQUEUE, 0);
	taskqueue_drain(task->gt_taskqueue, &task->gt_task.ta_task);
}

void
grouptask_unblock(struct grouptask *task)
{
	change_flags(&task->gt_task, 0, TASK_NOENQUEUE);
}

int
busdma_kit_taskqgroup_attach(struct taskqgroup *group, struct grouptask *task, void *uniq, int cpu, ...)
{
	mtx_lock(&groups_lock);
	task->gt_taskqueue = group->queues[(cpu < 0 ? group->next++ : cpu) % group->count];
	task->gt_uniq = uniq;
	task->gt_cpu = cpu;
	mtx_unlock(&groups_lock);
	return (0);
}

void
taskqgroup_detach(struct taskqgroup *group __unused, struct grouptask *task)
{
	grouptask_block(task);
	mtx_lock(&groups_lock);
	task->gt_taskqueue = NULL;
	mtx_unlock(&groups_lock);
	grouptask_unblock(task);
}
