/* make_dev(9). */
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
busdma_kit_make_dev(const struct make_dev_args *args, struct cdev *parent, const char *site,
    const char *fmt, ...)
{
	struct cdev *cdev = busdma_kit_malloc(1, sizeof(*cdev), M_CDEV, M_WAITOK, site);
	va_list ap;

	*cdev = (struct cdev){ .si_devsw = args->mda_devsw, .si_drv0 = args->mda_unit,
		.si_drv1 = args->mda_si_drv1, .si_drv2 = args->mda_si_drv2, .si_parent = parent };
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
destroy_dev(struct cdev *cdev)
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
	LIST_REMOVE(cdev, si_link);
	mtx_unlock(&cdevs_lock);
	free(cdev, M_CDEV);
}
