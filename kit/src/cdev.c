/* make_dev(9). */
#include <sys/taskqueue.h>

#include <busdma/kit.h>

#include "private.h"

static MALLOC_DEFINE(M_CDEV, "cdev", "character devices");
KIT_MUTEX(cdevs_lock, "cdevs");

static LIST_HEAD(cdev_list, cdev) cdevs;

static struct cdev *
find(const char *name)
{
	struct cdev *cdev = LIST_FIRST(&cdevs);

	while (cdev != NULL && strcmp(cdev->si_name, name) != 0)
		cdev = LIST_NEXT(cdev, si_link);
	return (cdev);
}

struct cdev *
busdma_cdev_find(const char *name)
{
	mtx_lock(&cdevs_lock);
	struct cdev *cdev = find(name);
	if (cdev != NULL && cdev->si_parent != NULL)
		cdev = cdev->si_parent;
	mtx_unlock(&cdevs_lock);
	return (cdev);
}

struct cdev *
busdma_kit_cdev_hold(bool (*filter)(const struct cdev *cdev))
{
	struct cdev *cdev, *oldest = NULL;

	mtx_lock(&cdevs_lock);
	LIST_FOREACH(cdev, &cdevs, si_link) {
		if (cdev->si_parent == NULL && filter(cdev))
			oldest = cdev;
	}
	if (oldest != NULL)
		oldest->si_refcount++;
	mtx_unlock(&cdevs_lock);
	return (oldest);
}

struct cdev *
busdma_kit_make_dev(const struct make_dev_args *args, struct cdev *parent, const char *site,
    const char *fmt, ...)
{
	int how = (args->mda_flags & MAKEDEV_NOWAIT) != 0 ? M_SURE : M_WAITOK;
	struct cdev *cdev = busdma_kit_malloc(1, sizeof(*cdev), M_CDEV, how, site);
	va_list ap;

	*cdev = (struct cdev){ .si_devsw = args->mda_devsw, .si_drv0 = args->mda_unit,
		.si_drv1 = args->mda_si_drv1, .si_drv2 = args->mda_si_drv2, .si_parent = parent,
		.si_refcount = 1 };
	va_start(ap, fmt);
	vsnprintf(cdev->si_name, sizeof(cdev->si_name), fmt, ap);
	va_end(ap);

	mtx_lock(&cdevs_lock);
	if (find(cdev->si_name) == NULL) {
		LIST_INSERT_HEAD(&cdevs, cdev, si_link);
	} else {
		free(cdev, M_CDEV);
		cdev = NULL;
	}
	mtx_unlock(&cdevs_lock);
	return (cdev);
}

void
dev_ref(struct cdev *cdev)
{
	mtx_lock(&cdevs_lock);
	cdev->si_refcount++;
	mtx_unlock(&cdevs_lock);
}

void
dev_rel(struct cdev *cdev)
{
	mtx_lock(&cdevs_lock);
	bool last = --cdev->si_refcount == 0;
	mtx_unlock(&cdevs_lock);
	if (last)
		free(cdev, M_CDEV);
}

struct cdevsw *
dev_refthread(struct cdev *cdev, int *ref)
{
	mtx_lock(&cdevs_lock);
	*ref = !cdev->si_is_delisted;
	cdev->si_threadcount += *ref;
	mtx_unlock(&cdevs_lock);
	return (*ref ? cdev->si_devsw : NULL);
}

void
dev_relthread(struct cdev *cdev, int ref)
{
	mtx_lock(&cdevs_lock);
	cdev->si_threadcount -= ref;
	wakeup(&cdev->si_threadcount);
	mtx_unlock(&cdevs_lock);
}

void
delist_dev(struct cdev *cdev)
{
	struct cdev *other, *next;

	busdma_kit_assert_live(cdev, M_CDEV, "destroy_dev()");
	mtx_lock(&cdevs_lock);
	LIST_FOREACH_SAFE(other, &cdevs, si_link, next) {
		if (other->si_parent == cdev) {
			LIST_REMOVE(other, si_link);
			free(other, M_CDEV);
		}
	}
	if (!cdev->si_is_delisted)
		LIST_REMOVE(cdev, si_link);
	cdev->si_is_delisted = true;
	mtx_unlock(&cdevs_lock);
}

void
destroy_dev(struct cdev *cdev)
{
	delist_dev(cdev);
	mtx_lock(&cdevs_lock);
	while (cdev->si_threadcount != 0)
		msleep(&cdev->si_threadcount, &cdevs_lock, PRIBIO, "devdrn", 0);
	mtx_unlock(&cdevs_lock);
	dev_rel(cdev);
}

struct destruction {
	struct task task;
	struct cdev *cdev;
	void (*done)(void *arg);
	void *arg;
};

static void
destroy_now(void *context, int pending __unused)
{
	const struct destruction destruction = *(struct destruction *)context;

	free(context, M_TEMP);
	destroy_dev(destruction.cdev);
	if (destruction.done != NULL)
		destruction.done(destruction.arg);
}

int
destroy_dev_sched_cb(struct cdev *cdev, void (*done)(void *arg), void *arg)
{
	if (__atomic_exchange_n(&cdev->si_is_scheduled, true, __ATOMIC_RELAXED))
		return (0);
	struct destruction *destruction = malloc(sizeof(*destruction), M_TEMP, M_SURE);
	*destruction = (struct destruction){ TASK_INITIALIZER(0, destroy_now, destruction), cdev, done, arg };
	delist_dev(cdev);
	taskqueue_enqueue(busdma_kit_events, &destruction->task);
	return (1);
}

/* It runs before the search for leaks. */
__attribute__((__destructor__(102))) static void
finish_events(void)
{
	if (!busdma_kit_stays)
		taskqueue_quiesce(busdma_kit_events);
}
