/* newbus: probing, attaching and detaching. Giant is held for each. */
#include "newbus.h"

static MALLOC_DEFINE(M_SOFTC, "softc", "drivers' state");

/* Clears up after the driver, so that nothing of it can run once its softc is gone. */
static void
unbind_driver(struct node *node)
{
	if (node->driver == NULL)
		return;
	busdma_kit_resources_sweep(node->dev);
	busdma_kit_callouts_sweep(node->own_softc, node->driver->size, AWAIT_RUNNING);
	busdma_kit_tasks_sweep(node->own_softc, node->driver->size, AWAIT_RUNNING);
	if (node->state >= DS_ATTACHING)
		device_delete_children(node->dev);
	if (!node->is_named)
		busdma_kit_node_unname(node);
	node->driver = NULL;
	free(node->own_softc, M_SOFTC);
	node->softc = node->own_softc = NULL;
	node->desc[0] = '\0';
	node->state = DS_NOTPRESENT;
}

/* A softc that the bus has set is kept. With none, and a driver whose size is 0, it is NULL. */
static void
bind_driver(struct node *node, driver_t *driver)
{
	void *given = node->softc != node->own_softc ? node->softc : NULL;
	int flags;

	unbind_driver(node);
	if (!node->is_named)
		busdma_kit_node_name(node, driver->name, DEVICE_UNIT_ANY);
	if (resource_int_value(driver->name, node->unit, "flags", &flags) == 0)
		node->flags = (uint32_t)flags;
	if (given == NULL && driver->size != 0)
		node->own_softc = malloc(driver->size, M_SOFTC, M_SURE | M_ZERO);
	node->softc = given != NULL ? given : node->own_softc;
	node->driver = driver;
}

static int
refuse(device_t dev __unused)
{
	return (ENXIO);
}

static int
ask(struct node *node, driver_t *driver)
{
	bind_driver(node, driver);
	return (BUSDMA_KIT_METHOD(node->dev, device_probe, refuse)(node->dev));
}

/* Leaves the device with the driver that bids highest. */
static int
choose_driver(struct node *node)
{
	const struct busdma_kit_driver *entry;
	const uint32_t flags = node->flags;
	const bool is_quiet = node->is_quiet;
	driver_t *best = NULL;
	int best_bid = node->is_named ? INT_MIN : BUS_PROBE_NOWILDCARD;

	STAILQ_FOREACH(entry, &busdma_kit_drivers, link) {
		if (!busdma_kit_driver_is_for(entry, node->parent) ||
		    (node->is_named && strcmp(entry->driver->name, device_get_name(node->dev)) != 0))
			continue;
		int bid = ask(node, entry->driver);
		if (bid == BUS_PROBE_SPECIFIC)
			return (0);
		/* What one driver has set is not to reach the next. */
		node->flags = flags;
		node->is_quiet = is_quiet;
		if (bid < 0 && bid > best_bid) {
			best = entry->driver;
			best_bid = bid;
		}
	}
	/* The winner probes again, since it may leave notes in its softc. */
	if (best != NULL && ask(node, best) <= 0)
		return (0);
	unbind_driver(node);
	return (ENXIO);
}

static int
probe(struct node *node)
{
	size_t page_size = busdma_device_page_size(node->dev);

	if (node->state != DS_NOTPRESENT || node->is_disabled)
		return (-1);
	if (page_size != busdma_kit_page_size) {
		fprintf(stderr, "busdma: this machine's pages are %zu bytes, but the driver was compiled for %zu: "
		    "compile all its files with -DPAGE_SIZE=%zu\n", page_size, busdma_kit_page_size, page_size);
		return (EINVAL);
	}
	if (node->parent == NULL)
		mi_startup();
	int error = choose_driver(node);
	if (error == 0)
		node->state = DS_ALIVE;
	return (error);
}

static void
part_with_driver(struct node *node)
{
	if (node->parent != NULL)
		BUSDMA_KIT_METHOD(node->parent, bus_child_detached, busdma_kit_ignore_child)(node->parent, node->dev);
	unbind_driver(node);
}

static int
attach(struct node *node)
{
	device_t dev = node->dev;

	KASSERT(node->state == DS_ALIVE, ("device_attach() needs a device that has just been probed"));
	if (resource_disabled(node->driver->name, node->unit)) {
		device_printf(dev, "disabled by a hint\n");
		node->is_disabled = true;
		unbind_driver(node);
		return (ENXIO);
	}
	if (!node->is_quiet)
		device_printf(dev, "<%s> on %s\n", node->desc,
		    node->parent == NULL ? "pci0" : device_get_nameunit(node->parent));
	node->state = DS_ATTACHING;
	int error = BUSDMA_KIT_METHOD(dev, device_attach, refuse)(dev);
	if (error == 0) {
		node->state = DS_ATTACHED;
	} else {
		device_printf(dev, "attach returned %d\n", error);
		part_with_driver(node);
	}
	return (error);
}

static int
probe_and_attach(struct node *node)
{
	int error = probe(node);

	return (error == 0 ? attach(node) : imax(error, 0));
}

static int
detach(struct node *node)
{
	if (atomic_load_int(&node->busy) != 0 || node->state == DS_ATTACHING)
		return (EBUSY);
	if (node->state != DS_ATTACHED)
		return (0);
	int error = BUSDMA_KIT_METHOD(node->dev, device_detach, refuse)(node->dev);
	if (error == 0)
		part_with_driver(node);
	return (error);
}

static int
under_giant(int (*change)(struct node *node), device_t dev)
{
	mtx_lock(&Giant);
	int error = change(node_of(dev));
	mtx_unlock(&Giant);
	return (error);
}

int
device_probe(device_t dev)
{
	return (under_giant(probe, dev));
}

int
device_attach(device_t dev)
{
	return (under_giant(attach, dev));
}

int
device_probe_and_attach(device_t dev)
{
	return (under_giant(probe_and_attach, dev));
}

int
device_detach(device_t dev)
{
	return (under_giant(detach, dev));
}
