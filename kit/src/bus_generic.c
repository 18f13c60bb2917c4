/* The methods that most buses share. */
#include "private.h"

#define FOREACH_CHILD(child, dev) \
	for (device_t child = NULL; (child = busdma_kit_device_next_child(dev, child)) != NULL;)

#define FOREACH_CHILD_REVERSE(child, dev) \
	for (device_t child = NULL; (child = previous_child(dev, child)) != NULL;)

/* The last child, if `next` is NULL. */
static device_t
previous_child(device_t dev, const struct busdma_device *next)
{
	device_t previous = NULL;

	FOREACH_CHILD(child, dev) {
		if (child == next)
			break;
		previous = child;
	}
	return (previous);
}

void
busdma_kit_ignore_child(device_t dev __unused, device_t child __unused)
{
}

int
busdma_kit_agree(device_t dev __unused)
{
	return (0);
}

int
bus_generic_probe(device_t dev)
{
	const struct busdma_kit_driver *entry;

	STAILQ_FOREACH(entry, &busdma_kit_drivers, link) {
		kobjop_t identify = kobj_lookup_method(entry->driver, NULL, &device_identify_desc)->func;

		if (identify != NULL && busdma_kit_driver_is_for(entry, dev))
			((device_identify_t *)identify)(entry->driver, dev);
	}
	return (0);
}

/* A child that no driver wants, or whose driver fails, does not fail its bus. */
int
bus_generic_attach(device_t dev)
{
	FOREACH_CHILD(child, dev)
		(void)device_probe_and_attach(child);
	return (0);
}

int
bus_generic_detach(device_t dev)
{
	FOREACH_CHILD_REVERSE(child, dev) {
		int error = device_detach(child);

		if (error != 0)
			return (error);
	}
	return (0);
}

int
device_shutdown(device_t dev)
{
	return (device_is_attached(dev) ? DEVICE_SHUTDOWN(dev) : 0);
}

int
bus_generic_shutdown(device_t dev)
{
	FOREACH_CHILD_REVERSE(child, dev)
		(void)device_shutdown(child);
	return (0);
}

static void
resume_children_after(device_t dev, device_t child)
{
	while ((child = busdma_kit_device_next_child(dev, child)) != NULL)
		(void)DEVICE_RESUME(child);
}

int
bus_generic_suspend(device_t dev)
{
	FOREACH_CHILD_REVERSE(child, dev) {
		int error = DEVICE_SUSPEND(child);

		if (error != 0) {
			resume_children_after(dev, child);
			return (error);
		}
	}
	return (0);
}

int
bus_generic_resume(device_t dev)
{
	resume_children_after(dev, NULL);
	return (0);
}

device_t
bus_generic_add_child(device_t dev, u_int order, const char *name, int unit)
{
	return (device_add_child_ordered(dev, order, name, unit));
}

int
bus_generic_print_child(device_t dev, device_t child)
{
	return (device_printf(child, "on %s\n", device_get_nameunit(dev)));
}

void
bus_generic_driver_added(device_t dev, driver_t *driver __unused)
{
	bus_generic_attach(dev);
}

bus_dma_tag_t
bus_generic_get_dma_tag(device_t dev, device_t child __unused)
{
	return (bus_get_dma_tag(dev));
}

bus_dma_tag_t
busdma_kit_dma_tag(device_t dev)
{
	device_t parent = device_get_parent(dev);

	if (parent == NULL)
		return (busdma_device_tag(dev));
	return (BUSDMA_KIT_METHOD(parent, bus_get_dma_tag, bus_generic_get_dma_tag)(parent, dev));
}
