/* taskqueue(9), on kernel threads. */
#ifndef BUSDMA_KIT_SYS_TASKQUEUE_H
#define BUSDMA_KIT_SYS_TASKQUEUE_H

#include <sys/systm.h>

#define TASKQUEUE_NAMELEN 32

struct taskqueue;

typedef void task_fn_t(void *context, int pending);
typedef void (*taskqueue_enqueue_fn)(void *context);

struct task {
	TAILQ_ENTRY(task) ta_link;
	uint16_t ta_pending;
	u_char ta_priority;
	task_fn_t *ta_func;
	void *ta_context;
	const char *ta_site;
};

struct timeout_task {
	struct task t;
	struct taskqueue *q;
	struct callout c;
	bool draining;
};

#define TASK_INITIALIZER(priority, func, context) \
	{ .ta_priority = (priority), .ta_func = (func), .ta_context = (context) }
void busdma_kit_task_init(struct task *task, int priority, task_fn_t *func, void *context);
void busdma_kit_timeout_task_init(struct taskqueue *queue, struct timeout_task *task, int priority,
    task_fn_t *func, void *context);
#define TASK_INIT busdma_kit_task_init
#define NET_TASK_INIT TASK_INIT
#define TIMEOUT_TASK_INIT busdma_kit_timeout_task_init

/* The system's queues. Each has a thread of its own. */
extern struct taskqueue *taskqueue_thread, *taskqueue_swi, *taskqueue_swi_giant, *taskqueue_fast;

struct taskqueue *busdma_kit_taskqueue_create(const char *name, int mflags,
    taskqueue_enqueue_fn enqueue, void *context, const char *site);
#define taskqueue_create(...) busdma_kit_taskqueue_create(__VA_ARGS__, BUSDMA_SITE)
#define taskqueue_create_fast taskqueue_create
/* The `enqueue` function of a queue that has threads. Its context is the address of the queue's pointer. */
void taskqueue_thread_enqueue(void *context);
int busdma_kit_taskqueue_start(struct taskqueue **queuep, int count, const char *site, const char *fmt, ...);
#define taskqueue_start_threads(queuep, count, priority, ...) \
	busdma_kit_taskqueue_start(queuep, count, ((void)(priority), BUSDMA_SITE), __VA_ARGS__)
/* A queue with threads first runs the tasks that it has. */
void taskqueue_free(struct taskqueue *queue);

int busdma_kit_taskqueue_enqueue(struct taskqueue *queue, struct task *task, const char *site);
#define taskqueue_enqueue(queue, task) busdma_kit_taskqueue_enqueue(queue, task, BUSDMA_SITE)
#define taskqueue_enqueue_fast taskqueue_enqueue
/* EBUSY if the task is running. */
int taskqueue_cancel(struct taskqueue *queue, struct task *task, u_int *pending);
void taskqueue_drain(struct taskqueue *queue, const struct task *task);
/* Waits for the tasks that are queued or running now. */
void taskqueue_drain_all(struct taskqueue *queue);
/* Waits until there are none. */
void taskqueue_quiesce(struct taskqueue *queue);
void taskqueue_block(struct taskqueue *queue);
void taskqueue_unblock(struct taskqueue *queue);
void taskqueue_run(struct taskqueue *queue);

/* A negative time leaves a timer that is already set as it is. */
int busdma_kit_taskqueue_enqueue_timeout(struct taskqueue *queue, struct timeout_task *task,
    int timo, const char *site);
#define taskqueue_enqueue_timeout(...) busdma_kit_taskqueue_enqueue_timeout(__VA_ARGS__, BUSDMA_SITE)
int taskqueue_cancel_timeout(struct taskqueue *queue, struct timeout_task *task, u_int *pending);
void taskqueue_drain_timeout(struct taskqueue *queue, struct timeout_task *task);

#endif
