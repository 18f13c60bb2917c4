/*
 * newbus: the tree of devices, and their names. As on FreeBSD, Giant is held to change it. Any thread may
 * look a device up.
 */
#include <busdma/pci.h>

#include "newbus.h"

KIT_MUTEX(lookup_lock, "newbus");

static TAILQ_HEAD(node_list, node) nodes = TAILQ_HEAD_INITIALIZER(nodes);
static int slots;

struct node *
node_of(device_t dev)
{
	KASSERT(dev != NULL, ("a newbus call was given a NULL device"));
	void **context = busdma_device_context(dev);
	if (*context == NULL) {
		struct node *node = calloc(1, sizeof(*node));

		KASSERT(node != NULL, ("no memory for a device"));
		node->dev = dev;
		node->state = DS_NOTPRESENT;
		node->unit = DEVICE_UNIT_ANY;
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
devclass_get_count(devclass_t devclass)
{
	int count = 0;

	FOREACH_MATCH(dev, is_unit, devclass)
		count++;
	return (count);
}

int
devclass_find_free_unit(devclass_t devclass, int unit)
{
	while (devclass_get_device(devclass, unit) != NULL)
		unit++;
	return (unit);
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

int
busdma_kit_node_name(struct node *node, const char *name, int unit)
{
	devclass_t devclass = devclass_create(name);

	if (unit == DEVICE_UNIT_ANY)
		unit = devclass_find_free_unit(devclass, 0);
	else if (devclass_get_device(devclass, unit) != NULL)
		return (EEXIST);
	snprintf(node->nameunit, sizeof(node->nameunit), "%s%d", name, unit);
	mtx_lock(&lookup_lock);
	node->devclass = devclass;
	node->unit = unit;
	mtx_unlock(&lookup_lock);
	return (0);
}

void
busdma_kit_node_unname(struct node *node)
{
	mtx_lock(&lookup_lock);
	node->devclass = NULL;
	node->unit = DEVICE_UNIT_ANY;
	mtx_unlock(&lookup_lock);
}

static void
destroy(struct node *node)
{
	mtx_lock(&lookup_lock);
	TAILQ_REMOVE(&nodes, node, link);
	mtx_unlock(&lookup_lock);
	busdma_device_close(node->dev);
	free(node->pci_state);
	free(node);
}

device_t
device_add_child_ordered(device_t dev, u_int order, const char *name, int unit)
{
	struct node *node = node_of(busdma_device_child(dev)), *later;

	node->is_named = name != NULL;
	if (node->is_named && busdma_kit_node_name(node, name, unit) != 0) {
		destroy(node);
		return (NULL);
	}
	mtx_lock(&lookup_lock);
	node->parent = dev;
	node->order = order;
	TAILQ_FOREACH(later, &nodes, link) {
		if (later->parent == dev && later->order > order) {
			TAILQ_REMOVE(&nodes, node, link);
			TAILQ_INSERT_BEFORE(later, node, link);
			break;
		}
	}
	mtx_unlock(&lookup_lock);
	return (node->dev);
}

device_t
device_find_child(device_t dev, const char *name, int unit)
{
	devclass_t devclass = devclass_find(name);

	FOREACH_MATCH(child, is_child, dev) {
		if (is_unit(node_of(child), devclass, unit))
			return (child);
	}
	return (NULL);
}

int
device_delete_child(device_t dev, device_t child)
{
	KASSERT(device_get_parent(child) == dev, ("%s is deleting another's child", device_get_nameunit(dev)));
	int error = device_detach(child);
	if (error == 0)
		error = device_delete_children(child);
	if (error != 0)
		return (error);
	BUSDMA_KIT_METHOD(dev, bus_child_deleted, busdma_kit_ignore_child)(dev, child);
	destroy(node_of(child));
	return (0);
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
