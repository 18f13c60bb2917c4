/* swi(9). */
#include <sys/interrupt.h>
#include <sys/taskqueue.h>

struct swi {
	struct task task;
	struct taskqueue *queue;
	driver_intr_t *handler;
	void *arg;
	const char *site;
};

static void
run(void *context, int pending __unused)
{
	const struct swi *swi = context;

	swi->handler(swi->arg);
}

int
busdma_kit_swi_add(struct intr_event **eventp __unused, const char *name __unused, driver_intr_t *handler,
    void *arg, int priority __unused, int flags, void **cookiep, const char *site)
{
	/* With no cookie, nothing could schedule the handler or remove it. */
	if (cookiep == NULL)
		return (0);
	struct swi *swi = busdma_kit_malloc(1, sizeof(*swi), M_DEVBUF, M_WAITOK, site);

	*swi = (struct swi){ TASK_INITIALIZER(0, run, swi),
		(flags & INTR_MPSAFE) != 0 ? taskqueue_swi : taskqueue_swi_giant, handler, arg, site };
	*cookiep = swi;
	return (0);
}

void
swi_sched(void *cookie, int flags __unused)
{
	struct swi *swi = cookie;

	busdma_kit_taskqueue_enqueue(swi->queue, &swi->task, swi->site);
}

int
swi_remove(void *cookie)
{
	struct swi *swi = cookie;

	if (swi == NULL)
		return (EINVAL);
	taskqueue_drain(swi->queue, &swi->task);
	free(swi, M_DEVBUF);
	return (0);
}
