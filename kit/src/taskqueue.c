/* taskqueue(9). One mutex guards every queue and task. */
#include <sys/kthread.h>
#include <sys/sx.h>
#include <sys/taskqueue.h>

#include "private.h"

static MALLOC_DEFINE(M_TASKQUEUE, "taskqueue", "task queues");
KIT_MUTEX(queues_lock, "task queues");

/* A task that is running, on the stack of the thread that runs it. The task itself may be gone. */
struct run {
	const struct task *task;
	const struct taskqueue *queue;
	uint64_t number;
	LIST_ENTRY(run) link;
};

/* Its threads sleep on its address. */
struct taskqueue {
	const char *name;
	TAILQ_HEAD(task_list, task) tasks; /* by falling priority, and then oldest first */
	taskqueue_enqueue_fn enqueue;
	void *context;
	int threads;
	bool blocked, closing, starts_itself;
	LIST_ENTRY(taskqueue) link;
};

static LIST_HEAD(taskqueue_list, taskqueue) queues;
/* All who wait for a task or a thread to end sleep on this. */
static LIST_HEAD(run_list, run) runs;
static uint64_t runs_begun;

struct sx *busdma_kit_handler_lock;

#define SYSTEM_QUEUE(pointer, text)							\
	static struct taskqueue pointer##_queue = { .name = text,			\
		.tasks = TAILQ_HEAD_INITIALIZER(pointer##_queue.tasks),			\
		.enqueue = taskqueue_thread_enqueue, .context = &pointer, .starts_itself = true }; \
	struct taskqueue *pointer = &pointer##_queue

SYSTEM_QUEUE(taskqueue_thread, "thread taskq");
SYSTEM_QUEUE(taskqueue_swi, "swi taskq");
SYSTEM_QUEUE(taskqueue_swi_giant, "Giant taskq");
SYSTEM_QUEUE(taskqueue_fast, "fast taskq");
SYSTEM_QUEUE(busdma_kit_events, "g_event");

static void
await_change(void)
{
	msleep(&runs, &queues_lock, 0, "tq_drain", 0);
}

static bool
is_running(const void *start, size_t size)
{
	const struct run *run;

	LIST_FOREACH(run, &runs, link) {
		if (is_within(run->task, start, size))
			return (true);
	}
	return (false);
}

/* Whether one of the first `count` runs is still going on for the queue. */
static bool
has_run(const struct taskqueue *queue, uint64_t count)
{
	const struct run *run;

	LIST_FOREACH(run, &runs, link) {
		if (run->queue == queue && run->number < count)
			return (true);
	}
	return (false);
}

/* Returns how many times the task had been enqueued. */
static int
dequeue(struct taskqueue *queue, struct task *task)
{
	int pending = task->ta_pending;

	if (pending != 0)
		TAILQ_REMOVE(&queue->tasks, task, ta_link);
	task->ta_pending = 0;
	wakeup(&runs);
	return (pending);
}

static void
run_first(struct taskqueue *queue)
{
	struct task *task = TAILQ_FIRST(&queue->tasks);
	struct run run = { .task = task, .queue = queue, .number = runs_begun++ };
	const struct task call = *task;
	const bool needs_giant = queue == taskqueue_swi_giant;
	struct sx *handler_lock = queue == taskqueue_fast ? busdma_kit_handler_lock : NULL;
	int pending = dequeue(queue, task);

	LIST_INSERT_HEAD(&runs, &run, link);
	mtx_unlock(&queues_lock);
	if (needs_giant)
		lock_at(&Giant, call.ta_site);
	if (handler_lock != NULL)
		sx_xlock(handler_lock);
	call.ta_func(call.ta_context, pending);
	if (handler_lock != NULL)
		sx_xunlock(handler_lock);
	if (needs_giant)
		mtx_unlock(&Giant);
	mtx_lock(&queues_lock);
	LIST_REMOVE(&run, link);
	wakeup(&runs);
}

void
taskqueue_run(struct taskqueue *queue)
{
	mtx_lock(&queues_lock);
	while (!TAILQ_EMPTY(&queue->tasks))
		run_first(queue);
	mtx_unlock(&queues_lock);
}

static void
serve(void *arg)
{
	struct taskqueue *queue = arg;

	mtx_lock(&queues_lock);
	while (!queue->closing || !TAILQ_EMPTY(&queue->tasks)) {
		if (TAILQ_EMPTY(&queue->tasks) || queue->blocked)
			msleep(queue, &queues_lock, 0, "-", 0);
		else
			run_first(queue);
	}
	queue->threads--;
	wakeup(&runs);
	mtx_unlock(&queues_lock);
}

static int
add_thread(struct taskqueue *queue, const char *name)
{
	int error = kthread_add(serve, queue, NULL, NULL, 0, 0, "%s", name);

	queue->threads += error == 0;
	return (error);
}

int
busdma_kit_taskqueue_start(struct taskqueue **queuep, int count, const char *site, const char *fmt, ...)
{
	char name[MAXCOMLEN + 1];
	int error = count > 0 ? 0 : EINVAL;
	va_list ap;

	KASSERT(*queuep != NULL, ("%s: the task queue has not been created", site));
	va_start(ap, fmt);
	vsnprintf(name, sizeof(name), fmt, ap);
	va_end(ap);
	mtx_lock(&queues_lock);
	for (int i = 0; error == 0 && i < count; i++)
		error = add_thread(*queuep, name);
	mtx_unlock(&queues_lock);
	return (error);
}

void
taskqueue_thread_enqueue(void *context)
{
	wakeup(*(struct taskqueue **)context);
}

struct taskqueue *
busdma_kit_taskqueue_create(const char *name, int mflags, taskqueue_enqueue_fn enqueue,
    void *context, const char *site)
{
	struct taskqueue *queue = busdma_kit_malloc(1, sizeof(*queue), M_TASKQUEUE, mflags, site);

	if (queue == NULL)
		return (NULL);
	*queue = (struct taskqueue){ .name = name, .tasks = TAILQ_HEAD_INITIALIZER(queue->tasks),
		.enqueue = enqueue, .context = context };
	mtx_lock(&queues_lock);
	LIST_INSERT_HEAD(&queues, queue, link);
	mtx_unlock(&queues_lock);
	return (queue);
}

void
taskqueue_free(struct taskqueue *queue)
{
	busdma_kit_assert_live(queue, M_TASKQUEUE, "taskqueue_free()");
	mtx_lock(&queues_lock);
	queue->closing = true;
	queue->blocked = false;
	wakeup(queue);
	while (queue->threads != 0)
		await_change();
	for (struct task *task; (task = TAILQ_FIRST(&queue->tasks)) != NULL; dequeue(queue, task))
		busdma_kit_report("use-after-destroy", task->ta_site, "a task's queue was freed before it ran");
	LIST_REMOVE(queue, link);
	mtx_unlock(&queues_lock);
	busdma_kit_release(queue, M_TASKQUEUE, "taskqueue_free()");
}

static void
insert(struct taskqueue *queue, struct task *task)
{
	struct task *ahead = TAILQ_LAST(&queue->tasks, task_list);

	while (ahead != NULL && ahead->ta_priority < task->ta_priority)
		ahead = TAILQ_PREV(ahead, task_list, ta_link);
	if (ahead == NULL)
		TAILQ_INSERT_HEAD(&queue->tasks, task, ta_link);
	else
		TAILQ_INSERT_AFTER(&queue->tasks, ahead, task, ta_link);
}

/* Drops the mutex, and tells whoever runs the queue if it has work. */
static void
unlock_and_notify(struct taskqueue *queue)
{
	const struct taskqueue copy = *queue;

	mtx_unlock(&queues_lock);
	if (copy.blocked || copy.tasks.tqh_first == NULL)
		return;
	/* The queue and its owner may be gone by now, so its threads are woken by address alone. */
	if (copy.enqueue == taskqueue_thread_enqueue)
		wakeup(queue);
	else
		copy.enqueue(copy.context);
}

/* It goes by the address alone. */
static bool
exists(const struct taskqueue *queue)
{
	const struct taskqueue *other = LIST_FIRST(&queues);

	while (other != NULL && other != queue)
		other = LIST_NEXT(other, link);
	return (other != NULL || queue == taskqueue_thread || queue == taskqueue_swi ||
	    queue == taskqueue_swi_giant || queue == taskqueue_fast || queue == busdma_kit_events);
}

int
busdma_kit_taskqueue_enqueue(struct taskqueue *queue, struct task *task, const char *site)
{
	KASSERT(queue != NULL && task->ta_func != NULL, ("%s: the queue or task is not set up", site));
	mtx_lock(&queues_lock);
	if (!exists(queue)) {
		mtx_unlock(&queues_lock);
		busdma_kit_report("use-after-destroy", site, "a task was put on a queue that has been freed");
		return (EPIPE);
	}
	if (queue->starts_itself && queue->threads == 0) {
		LIST_INSERT_HEAD(&queues, queue, link);
		if (add_thread(queue, queue->name) != 0)
			panic("cannot start the thread of %s", queue->name);
	}
	task->ta_pending += task->ta_pending != UINT16_MAX;
	task->ta_site = site;
	if (task->ta_pending == 1) {
		insert(queue, task);
		unlock_and_notify(queue);
	} else {
		mtx_unlock(&queues_lock);
	}
	return (0);
}

int
taskqueue_cancel(struct taskqueue *queue, struct task *task, u_int *pendingp)
{
	mtx_lock(&queues_lock);
	int pending = dequeue(queue, task), error = is_running(task, 1) ? EBUSY : 0;
	mtx_unlock(&queues_lock);
	if (pendingp != NULL)
		*pendingp = (u_int)pending;
	return (error);
}

void
taskqueue_drain(struct taskqueue *queue __unused, const struct task *task)
{
	mtx_lock(&queues_lock);
	while (task->ta_pending != 0 || is_running(task, 1))
		await_change();
	mtx_unlock(&queues_lock);
}

static void
pass(void *context __unused, int pending __unused)
{
}

void
taskqueue_drain_all(struct taskqueue *queue)
{
	struct task marker = TASK_INITIALIZER(UCHAR_MAX, pass, NULL);

	mtx_lock(&queues_lock);
	/* Once a task behind all the others has begun, they have begun too. No later one outranks it. */
	if (!TAILQ_EMPTY(&queue->tasks)) {
		marker.ta_pending = 1;
		TAILQ_INSERT_TAIL(&queue->tasks, &marker, ta_link);
	}
	while (marker.ta_pending != 0)
		await_change();
	for (uint64_t begun = runs_begun; has_run(queue, begun);)
		await_change();
	mtx_unlock(&queues_lock);
}

void
taskqueue_quiesce(struct taskqueue *queue)
{
	mtx_lock(&queues_lock);
	while (!TAILQ_EMPTY(&queue->tasks) || has_run(queue, UINT64_MAX))
		await_change();
	mtx_unlock(&queues_lock);
}

void
taskqueue_block(struct taskqueue *queue)
{
	mtx_lock(&queues_lock);
	queue->blocked = true;
	mtx_unlock(&queues_lock);
}

void
taskqueue_unblock(struct taskqueue *queue)
{
	mtx_lock(&queues_lock);
	queue->blocked = false;
	unlock_and_notify(queue);
}

/* It goes by the address alone, so the memory may hold anything. */
static void
cancel_within(const void *start, size_t size, const char *fate)
{
	struct taskqueue *queue;
	struct task *task, *next;

	LIST_FOREACH(queue, &queues, link) {
		TAILQ_FOREACH_SAFE(task, &queue->tasks, ta_link, next) {
			if (is_within(task, start, size) && dequeue(queue, task) != 0) {
				busdma_kit_report("use-after-destroy", task->ta_site,
				    "a task was still queued when %s", fate);
			}
		}
	}
}

void
busdma_kit_task_init(struct task *task, int priority, task_fn_t *func, void *context)
{
	mtx_lock(&queues_lock);
	cancel_within(task, 1, INITIALISED);
	*task = (struct task)TASK_INITIALIZER((u_char)priority, func, context);
	mtx_unlock(&queues_lock);
}

void
busdma_kit_tasks_sweep(const void *start, size_t size, enum running running)
{
	mtx_lock(&queues_lock);
	for (;; await_change()) {
		cancel_within(start, size, FREED);
		if (running == LEAVE_RUNNING || !is_running(start, size))
			break;
	}
	mtx_unlock(&queues_lock);
}
