/*
 * newbus: the tree of devices. As on FreeBSD, Giant is held to attach or detach one. Any thread may
 * look a device up.
 */
#include <busdma/pci.h>

#include "private.h"

static MALLOC_DEFINE(M_SOFTC, "softc", "drivers' state");
KIT_MUTEX(lookup_lock, "newbus");

/* What newbus keeps for a device, at its context pointer. A device with no parent keeps it for good. */
struct node {
	device_t dev, parent;
	int slot;
	const char *wanted_name; /* NULL if any driver will do */
	int wanted_unit;
	void *ivars;
	uint32_t flags;
	u_int busy;
	struct pci_state *pci_state; /* one of the host's blocks, or NULL */

	/* These are set from the probe to the detach. */
	driver_t *driver;
	devclass_t devclass;
	int unit;
	void *softc, *own_softc; /* the same, unless the driver has set another */
	char nameunit[32], desc[128];
	enum { ABSENT, ALIVE, ATTACHED } state;

	TAILQ_ENTRY(node) link;
};

static TAILQ_HEAD(node_list, node) nodes = TAILQ_HEAD_INITIALIZER(nodes);
static int slots;

static struct node *
node_of(device_t dev)
{
	KASSERT(dev != NULL, ("a newbus call was given a NULL device"));
	void **context = busdma_device_context(dev);
	if (*context == NULL) {
		struct node *node = calloc(1, sizeof(*node));

		KASSERT(node != NULL, ("no memory for a device"));
		node->dev = dev;
		node->unit = node->wanted_unit = DEVICE_UNIT_ANY;
		mtx_lock(&lookup_lock);
		node->slot = slots++;
		TAILQ_INSERT_TAIL(&nodes, node, link);
		mtx_unlock(&lookup_lock);
		*context = node;
	}
	return (*context);
}

/* What a search asks of a node. */
typedef bool filter_t(const struct node *node, const void *key, int number);

static bool
is_child(const struct node *node, const void *parent, int number __unused)
{
	return (node->parent == parent);
}

static bool
is_unit(const struct node *node, const void *devclass, int unit)
{
	return (devclass != NULL && node->devclass == devclass &&
	    (unit == DEVICE_UNIT_ANY || node->unit == unit));
}

static bool
is_in_slot(const struct node *node, const void *key __unused, int slot)
{
	return (node->parent == NULL && node->driver != NULL && (slot == ANY_SLOT || node->slot == slot));
}

static bool
is_at(const struct node *node, const void *address, int number __unused)
{
	return (node->dev == address);
}

/* The first device that passes, of those added after `previous` unless that is NULL. */
static device_t
search(filter_t *filter, const void *key, int number, device_t previous)
{
	const struct node *node = previous == NULL ? NULL : node_of(previous);

	mtx_lock(&lookup_lock);
	node = node == NULL ? TAILQ_FIRST(&nodes) : TAILQ_NEXT(node, link);
	while (node != NULL && !filter(node, key, number))
		node = TAILQ_NEXT(node, link);
	device_t dev = node == NULL ? NULL : node->dev;
	mtx_unlock(&lookup_lock);
	return (dev);
}

#define FOREACH_MATCH(dev, filter, key) \
	for (device_t dev = NULL; (dev = search(filter, key, DEVICE_UNIT_ANY, dev)) != NULL;)

static int
list_matches(filter_t *filter, const void *key, device_t **list, int *count)
{
	*list = NULL;
	*count = 0;
	FOREACH_MATCH(dev, filter, key) {
		*list = realloc(*list, sizeof(dev) * (size_t)(*count + 1), M_TEMP, M_SURE);
		(*list)[(*count)++] = dev;
	}
	return (0);
}

device_t
devclass_get_device(devclass_t devclass, int unit)
{
	return (unit < 0 ? NULL : search(is_unit, devclass, unit, NULL));
}

void *
devclass_get_softc(devclass_t devclass, int unit)
{
	device_t dev = devclass_get_device(devclass, unit);

	return (dev == NULL ? NULL : device_get_softc(dev));
}

int
devclass_get_maxunit(devclass_t devclass)
{
	int limit = 0;

	FOREACH_MATCH(dev, is_unit, devclass)
		limit = imax(limit, device_get_unit(dev) + 1);
	return (limit);
}

int
devclass_get_devices(devclass_t devclass, device_t **list, int *count)
{
	return (list_matches(is_unit, devclass, list, count));
}

int
busdma_kit_device_slot(device_t dev)
{
	return (node_of(dev)->slot);
}

device_t
busdma_kit_device_in_slot(int slot)
{
	return (search(is_in_slot, NULL, slot, NULL));
}

const struct kobj_class *
busdma_kit_class_of(const void *object)
{
	device_t dev = search(is_at, object, 0, NULL);
	const struct kobj *plain = object;

	if (dev != NULL)
		return (device_get_driver(dev));
	KASSERT(plain != NULL && plain->ops != NULL, ("a method was called on %p, which is no object", object));
	return (plain->ops->cls);
}

struct pci_state **
busdma_kit_device_pci_state(device_t dev)
{
	return (&node_of(dev)->pci_state);
}

kobjop_t
busdma_kit_method(device_t dev, kobjop_desc_t desc, const char *name, kobjop_t fallback)
{
	kobjop_t own = kobj_lookup_method(device_get_driver(dev), NULL, desc)->func;

	if (own != NULL)
		return (own);
	KASSERT(fallback != NULL, ("%s has no %s method", device_get_nameunit(dev), name));
	return (fallback);
}

/* Gives the device a unit and a softc. */
static void
bind_driver(struct node *node, driver_t *driver)
{
	devclass_t devclass = devclass_find(driver->name);
	int unit = imax(node->wanted_unit, 0), flags;

	while (devclass_get_device(devclass, unit) != NULL)
		unit++;
	snprintf(node->nameunit, sizeof(node->nameunit), "%s%d", driver->name, unit);
	if (resource_int_value(driver->name, unit, "flags", &flags) == 0)
		node->flags = (uint32_t)flags;
	node->softc = node->own_softc = malloc(driver->size, M_SOFTC, M_SURE | M_ZERO);
	mtx_lock(&lookup_lock);
	node->driver = driver;
	node->devclass = devclass;
	node->unit = unit;
	mtx_unlock(&lookup_lock);
}

/* Clears up after the driver, so that nothing of it can run once its softc is gone. */
static void
unbind_driver(struct node *node)
{
	busdma_kit_resources_sweep(node->dev);
	busdma_kit_callouts_sweep(node->own_softc, node->driver->size, AWAIT_RUNNING);
	busdma_kit_tasks_sweep(node->own_softc, node->driver->size, AWAIT_RUNNING);
	device_delete_children(node->dev);
	mtx_lock(&lookup_lock);
	node->driver = NULL;
	node->devclass = NULL;
	node->unit = DEVICE_UNIT_ANY;
	mtx_unlock(&lookup_lock);
	free(node->own_softc, M_SOFTC);
	node->softc = node->own_softc = NULL;
	node->desc[0] = '\0';
	node->state = ABSENT;
}

static int
refuse(device_t dev __unused)
{
	return (ENXIO);
}

static int
probe(struct node *node, driver_t *driver)
{
	bind_driver(node, driver);
	return (BUSDMA_KIT_METHOD(node->dev, device_probe, refuse)(node->dev));
}

static driver_t *
best_driver(struct node *node)
{
	const char *bus = node->parent == NULL ? "pci" : device_get_name(node->parent);
	const struct busdma_kit_driver *entry;
	driver_t *best = NULL;
	int best_bid = INT_MIN;

	STAILQ_FOREACH(entry, &busdma_kit_drivers, link) {
		if (bus == NULL || strcmp(entry->bus, bus) != 0 ||
		    (node->wanted_name != NULL && strcmp(entry->driver->name, node->wanted_name) != 0))
			continue;
		/* One driver's hint is not to reach the next. */
		uint32_t flags = node->flags;
		int bid = probe(node, entry->driver);
		unbind_driver(node);
		node->flags = flags;
		if (bid <= 0 && bid > best_bid) {
			best = entry->driver;
			best_bid = bid;
		}
	}
	return (best);
}

static int
attach(device_t dev)
{
	struct node *node = node_of(dev);

	if (node->state != ABSENT)
		return (0);
	if (node->parent == NULL)
		mi_startup();
	driver_t *driver = best_driver(node);
	if (driver == NULL)
		return (ENXIO);
	/* The winner probes again, since it may leave notes in its softc. */
	int error = imax(probe(node, driver), 0);
	if (error == 0) {
		node->state = ALIVE;
		device_printf(dev, "<%s> on %s\n", node->desc,
		    node->parent == NULL ? "pci0" : device_get_nameunit(node->parent));
		error = BUSDMA_KIT_METHOD(dev, device_attach, refuse)(dev);
	}
	if (error == 0) {
		node->state = ATTACHED;
	} else {
		device_printf(dev, "attach returned %d\n", error);
		unbind_driver(node);
	}
	return (error);
}

static void
ignore_child(device_t dev __unused, device_t child __unused)
{
}

static int
detach(device_t dev)
{
	struct node *node = node_of(dev);

	if (node->state != ATTACHED)
		return (0);
	if (atomic_load_int(&node->busy) != 0)
		return (EBUSY);
	int error = BUSDMA_KIT_METHOD(dev, device_detach, refuse)(dev);
	if (error != 0)
		return (error);
	if (node->parent != NULL)
		BUSDMA_KIT_METHOD(node->parent, bus_child_detached, ignore_child)(node->parent, dev);
	unbind_driver(node);
	return (0);
}

static int
under_giant(int (*change)(device_t dev), device_t dev)
{
	mtx_lock(&Giant);
	int error = change(dev);
	mtx_unlock(&Giant);
	return (error);
}

int
device_probe_and_attach(device_t dev)
{
	return (under_giant(attach, dev));
}

int
device_detach(device_t dev)
{
	return (under_giant(detach, dev));
}

void
device_busy(device_t dev)
{
	for (; dev != NULL; dev = device_get_parent(dev))
		atomic_add_int(&node_of(dev)->busy, 1);
}

void
device_unbusy(device_t dev)
{
	for (; dev != NULL; dev = device_get_parent(dev)) {
		if (atomic_fetchadd_int(&node_of(dev)->busy, UINT_MAX) == 0)
			panic("device_unbusy() of %s, which is not busy", device_get_nameunit(dev));
	}
}

device_t
device_add_child(device_t dev, const char *name, int unit)
{
	struct node *node = node_of(busdma_device_child(dev));

	node->wanted_name = name;
	node->wanted_unit = unit;
	mtx_lock(&lookup_lock);
	node->parent = dev;
	mtx_unlock(&lookup_lock);
	return (node->dev);
}

device_t
device_find_child(device_t dev, const char *name, int unit)
{
	FOREACH_MATCH(child, is_child, dev) {
		const struct node *node = node_of(child);
		const char *its_name = node->driver != NULL ? node->driver->name : node->wanted_name;
		int its_unit = node->driver != NULL ? node->unit : node->wanted_unit;

		if (its_name != NULL && strcmp(its_name, name) == 0 && (unit == DEVICE_UNIT_ANY || unit == its_unit))
			return (child);
	}
	return (NULL);
}

int
device_delete_child(device_t dev, device_t child)
{
	struct node *node = node_of(child);

	KASSERT(node->parent == dev, ("%s is deleting another's child", device_get_nameunit(dev)));
	int error = device_detach(child);
	if (error == 0)
		error = device_delete_children(child);
	if (error != 0)
		return (error);
	mtx_lock(&lookup_lock);
	TAILQ_REMOVE(&nodes, node, link);
	mtx_unlock(&lookup_lock);
	free(node->pci_state);
	free(node);
	return (busdma_device_close(child));
}

int
device_delete_children(device_t dev)
{
	device_t child;
	int error = 0;

	while (error == 0 && (child = search(is_child, dev, 0, NULL)) != NULL)
		error = device_delete_child(dev, child);
	return (error);
}

int
device_get_children(device_t dev, device_t **list, int *count)
{
	return (list_matches(is_child, dev, list, count));
}

device_t
busdma_kit_device_next_child(device_t dev, device_t previous)
{
	return (search(is_child, dev, 0, previous));
}

void *
device_get_softc(device_t dev)
{
	return (node_of(dev)->softc);
}

void
device_set_softc(device_t dev, void *softc)
{
	node_of(dev)->softc = softc;
}

device_t
device_get_parent(device_t dev)
{
	return (node_of(dev)->parent);
}

devclass_t
device_get_devclass(device_t dev)
{
	return (node_of(dev)->devclass);
}

driver_t *
device_get_driver(device_t dev)
{
	return (node_of(dev)->driver);
}

const char *
device_get_name(device_t dev)
{
	const driver_t *driver = device_get_driver(dev);

	return (driver == NULL ? NULL : driver->name);
}

const char *
device_get_nameunit(device_t dev)
{
	return (device_get_driver(dev) == NULL ? NULL : node_of(dev)->nameunit);
}

int
device_get_unit(device_t dev)
{
	return (node_of(dev)->unit);
}

int
device_is_attached(device_t dev)
{
	return (node_of(dev)->state == ATTACHED);
}

int
device_is_alive(device_t dev)
{
	return (node_of(dev)->state != ABSENT);
}

uint32_t
device_get_flags(device_t dev)
{
	return (node_of(dev)->flags);
}

void
device_set_flags(device_t dev, uint32_t flags)
{
	node_of(dev)->flags = flags;
}

void *
device_get_ivars(device_t dev)
{
	return (node_of(dev)->ivars);
}

void
device_set_ivars(device_t dev, void *ivars)
{
	node_of(dev)->ivars = ivars;
}

const char *
device_get_desc(device_t dev)
{
	return (node_of(dev)->desc);
}

void
device_set_descf(device_t dev, const char *fmt, ...)
{
	struct node *node = node_of(dev);
	va_list ap;

	va_start(ap, fmt);
	vsnprintf(node->desc, sizeof(node->desc), fmt, ap);
	va_end(ap);
}
