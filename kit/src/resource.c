/* Which resources and interrupt handlers each driver holds. The library does the granting. */
#include <sys/sx.h>

#include <dev/pci/pcivar.h>

#include "private.h"

static MALLOC_DEFINE(M_RESOURCE, "resource", "granted resources");
KIT_MUTEX(grants_lock, "resources");

/* The type of a grant of messages, which has no resource. */
#define MESSAGES (-1)

struct grant {
	device_t dev;
	struct resource *resource;
	int type, rid;
	const char *site;
	const char *handler_site; /* NULL unless a handler is set up */
	driver_filter_t *filter;
	driver_intr_t *handler;
	void *arg;
	bool needs_giant;
	struct sx *handler_lock;
	LIST_ENTRY(grant) link;
};

/* The newest first, so interrupts come before the messages that they need. */
static LIST_HEAD(grant_list, grant) grants;

/* A NULL device or resource matches any, and so does a type of 0 with any number. */
static struct grant *
find(const struct busdma_device *dev, const struct resource *resource, int type, int rid)
{
	struct grant *grant;

	mtx_lock(&grants_lock);
	LIST_FOREACH(grant, &grants, link) {
		if ((dev == NULL || grant->dev == dev) && (resource == NULL || grant->resource == resource) &&
		    (type == 0 || (grant->type == type && grant->rid == rid)))
			break;
	}
	mtx_unlock(&grants_lock);
	return (grant);
}

static struct grant *
grant_of(device_t dev, const struct resource *resource)
{
	return (resource == NULL ? NULL : find(dev, resource, 0, 0));
}

struct resource *
busdma_kit_resource_find(device_t dev, int type, int rid)
{
	const struct grant *grant = find(dev, NULL, type, rid);

	return (grant == NULL ? NULL : grant->resource);
}

static void
add_grant(struct grant new)
{
	struct grant *grant = busdma_kit_malloc(1, sizeof(*grant), M_RESOURCE, M_SURE, new.site);

	*grant = new;
	mtx_lock(&grants_lock);
	LIST_INSERT_HEAD(&grants, grant, link);
	mtx_unlock(&grants_lock);
}

static void
remove_grant(struct grant *grant)
{
	mtx_lock(&grants_lock);
	LIST_REMOVE(grant, link);
	mtx_unlock(&grants_lock);
	free(grant, M_RESOURCE);
}

int
busdma_kit_messages_alloc(device_t dev, busdma_kit_enable_t *enable, int *count, const char *site)
{
	if (find(dev, NULL, MESSAGES, 0) != NULL || enable(dev, count) != 0 || *count == 0)
		return (ENXIO);
	add_grant((struct grant){ .dev = dev, .type = MESSAGES, .site = site });
	return (0);
}

int
pci_release_msi(device_t dev)
{
	struct grant *grant = find(dev, NULL, MESSAGES, 0);
	int none = 0, error = grant == NULL ? ENODEV : busdma_messages_enable(dev, &none);

	if (error == 0)
		remove_grant(grant);
	return (error);
}

struct resource *
busdma_kit_resource_alloc(device_t dev, int type, int rid, const char *site)
{
	struct resource *resource = busdma_resource_alloc(dev, type, rid);

	if (resource == NULL)
		return (NULL);
	add_grant((struct grant){ .dev = dev, .resource = resource, .type = type, .rid = rid, .site = site });
	if (type != SYS_RES_IRQ)
		pci_enable_io(dev, type);
	return (resource);
}

static void
reclaim_handler(struct grant *grant)
{
	if (grant->handler_site == NULL)
		return;
	busdma_kit_report("leak", grant->handler_site, "an interrupt handler was never torn down");
	(void)BUSDMA_KIT_WITHOUT_GIANT(busdma_irq_teardown(grant->dev, grant->resource));
	grant->handler_site = NULL;
}

int
busdma_kit_resource_release(device_t dev, struct resource *resource, const char *site)
{
	struct grant *grant = grant_of(dev, resource);

	if (grant == NULL) {
		busdma_kit_report("use-after-destroy", site, "a resource was released that is not held");
		return (EINVAL);
	}
	reclaim_handler(grant);
	remove_grant(grant);
	return (busdma_resource_release(resource));
}

static u_int are_held;

void
busdma_kit_hold_interrupts(bool held)
{
	atomic_store_int(&are_held, held);
}

static void
await_release(void)
{
	while (atomic_load_int(&are_held))
		DELAY(1000);
}

static int
run_filter(void *arg)
{
	const struct grant *grant = arg;

	await_release();
	return (grant->filter(grant->arg));
}

static void
run_handler(void *arg)
{
	/* The handler may tear itself down. */
	const struct grant grant = *(const struct grant *)arg;

	await_release();
	if (grant.needs_giant)
		lock_at(&Giant, grant.handler_site);
	if (grant.handler_lock != NULL)
		sx_xlock(grant.handler_lock);
	grant.handler(grant.arg);
	if (grant.handler_lock != NULL)
		sx_xunlock(grant.handler_lock);
	if (grant.needs_giant)
		mtx_unlock(&Giant);
}

int
busdma_kit_intr_setup(struct resource *irq, int flags, driver_filter_t *filter, driver_intr_t *handler,
    void *arg, void **cookiep, const char *site)
{
	struct grant *grant = grant_of(NULL, irq);

	if (grant == NULL)
		return (EINVAL);
	KASSERT(grant->handler_site == NULL, ("%s: the kit allows an interrupt just one handler", site));
	grant->handler_site = site;
	grant->filter = filter;
	grant->handler = handler;
	grant->arg = arg;
	grant->needs_giant = (flags & INTR_MPSAFE) == 0;
	grant->handler_lock = filter == NULL ? busdma_kit_handler_lock : NULL;
	int error = (bus_setup_intr)(grant->dev, irq, flags, filter == NULL ? NULL : run_filter,
	    handler == NULL ? NULL : run_handler, grant, cookiep);
	if (error != 0)
		grant->handler_site = NULL;
	return (error);
}

int
busdma_kit_intr_teardown(const struct resource *irq, const void *cookie)
{
	struct grant *grant = grant_of(NULL, irq);
	int error = grant == NULL ? EINVAL : BUSDMA_KIT_WITHOUT_GIANT((bus_teardown_intr)(grant->dev, irq, cookie));

	if (error == 0)
		grant->handler_site = NULL;
	return (error);
}

rman_res_t
rman_get_start(struct resource *resource)
{
	const struct grant *grant = grant_of(NULL, resource);
	rman_res_t start, size;

	if (busdma_kit_rman_range(resource, &start, &size))
		return (start);
	KASSERT(grant != NULL, ("rman_get_start() of a resource that is not held"));
	if (grant->type == SYS_RES_IRQ)
		return ((rman_res_t)grant->rid);
	rman_res_t bar = pci_read_config(grant->dev, grant->rid, 4);
	if (grant->type == SYS_RES_IOPORT)
		return (rounddown2(bar, 4));
	bool is_wide = (bar & 0x6) == 0x4;
	if (is_wide)
		bar |= (rman_res_t)pci_read_config(grant->dev, grant->rid + 4, 4) << 32;
	return (rounddown2(bar, 16));
}

rman_res_t
busdma_kit_resource_size(struct resource *resource)
{
	rman_res_t start, size;

	/* An interrupt has no registers, and counts as one. */
	return (busdma_kit_rman_range(resource, &start, &size) ? size : MAX(busdma_resource_size(resource), 1));
}

int
busdma_kit_resource_type(const struct resource *resource)
{
	const struct grant *grant = grant_of(NULL, resource);

	return (grant == NULL ? SYS_RES_MEMORY : grant->type);
}

void
busdma_kit_resources_sweep(device_t dev)
{
	struct grant *grant;

	/* The handlers go first, since they use the registers. */
	for (int rid = 0; rid <= MAXCPU; rid++) {
		if ((grant = find(dev, NULL, SYS_RES_IRQ, rid)) != NULL)
			reclaim_handler(grant);
	}
	while ((grant = find(dev, NULL, 0, 0)) != NULL) {
		if (grant->type == MESSAGES) {
			busdma_kit_report("leak", grant->site, "interrupt messages were never released");
			if (pci_release_msi(dev) != 0)
				remove_grant(grant);
		} else {
			busdma_kit_report("leak", grant->site, "a resource was never released");
			busdma_kit_resource_release(dev, grant->resource, grant->site);
		}
	}
}
