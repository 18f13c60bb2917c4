/* Groups of task queues, as iflib(9) uses them. Each queue is one of taskqueue(9), with one thread. */
#ifndef BUSDMA_KIT_SYS_GTASKQUEUE_H
#define BUSDMA_KIT_SYS_GTASKQUEUE_H

#include <sys/bus.h>
#include <sys/taskqueue.h>

struct taskqgroup;

typedef void gtask_fn_t(void *context);

#define TASK_ENQUEUED 0x1
#define TASK_NOENQUEUE 0x2

struct gtask {
	struct task ta_task;
	u_int ta_flags;
	gtask_fn_t *ta_func;
	void *ta_context;
};

struct grouptask {
	struct gtask gt_task;
	struct taskqueue *gt_taskqueue; /* NULL unless it is attached */
	void *gt_uniq;
	int gt_cpu;
};

/* As on FreeBSD, tasks run in the order in which they came, whatever their priorities. */
void busdma_kit_grouptask_init(struct grouptask *task, int priority, gtask_fn_t *func, void *context);
#define GROUPTASK_INIT busdma_kit_grouptask_init
#define NET_GROUPTASK_INIT GROUPTASK_INIT
/* EAGAIN if the task is blocked. For one that is not attached, that is also a finding. */
int busdma_kit_grouptask_enqueue(struct grouptask *task, const char *site);
#define GROUPTASK_ENQUEUE(task) busdma_kit_grouptask_enqueue(task, BUSDMA_SITE)
#define gtaskqueue_drain(queue, task) taskqueue_drain(queue, &(task)->ta_task)
/* It also waits for the task. */
void grouptask_block(struct grouptask *task);
void grouptask_unblock(struct grouptask *task);

/* The device, the interrupt and the name that may follow are ignored. Any processor is -1. */
int busdma_kit_taskqgroup_attach(struct taskqgroup *group, struct grouptask *task, void *uniq, int cpu, ...);
#define taskqgroup_attach_cpu busdma_kit_taskqgroup_attach
#define taskqgroup_attach(group, task, uniq, ...) ((void)taskqgroup_attach_cpu(group, task, uniq, -1, __VA_ARGS__))
void taskqgroup_detach(struct taskqgroup *group, struct grouptask *task);

struct taskqgroup *busdma_kit_taskqgroup_create(const char *name, int count, const char *site);
#define taskqgroup_create(name, count, stride) busdma_kit_taskqgroup_create(name, count, BUSDMA_SITE)
void taskqgroup_destroy(struct taskqgroup *group);
void taskqgroup_drain_all(struct taskqgroup *group);

#define TASKQGROUP_DECLARE(name) extern struct taskqgroup *qgroup_##name
#define TASKQGROUP_DEFINE(name, count, stride)						\
	struct taskqgroup *qgroup_##name;						\
	static void									\
	name##_group_start(const void *unused __unused)					\
	{										\
		qgroup_##name = taskqgroup_create(#name, count, stride);		\
	}										\
	static void									\
	name##_group_stop(const void *unused __unused)					\
	{										\
		taskqgroup_destroy(qgroup_##name);					\
	}										\
	SYSINIT(name##_group, SI_SUB_TASKQ, SI_ORDER_FIRST, name##_group_start, NULL)	\
	SYSUNINIT(name##_group, SI_SUB_TASKQ, SI_ORDER_FIRST, name##_group_stop, NULL)	\
	BUSDMA_KIT_NOTHING

#endif
