/* The methods that most buses share. */
#include "private.h"

#define FOREACH_CHILD(child, dev) \
	for (device_t child = NULL; (child = busdma_kit_device_next_child(dev, child)) != NULL;)

int
bus_generic_probe(device_t dev)
{
	const struct busdma_kit_driver *entry;

	STAILQ_FOREACH(entry, &busdma_kit_drivers, link) {
		kobjop_t identify = kobj_lookup_method(entry->driver, NULL, &device_identify_desc)->func;

		if (identify != NULL && strcmp(entry->bus, device_get_name(dev)) == 0)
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

/* Calls a method of each attached child, until one fails. */
static int
call_children(device_t dev, kobjop_desc_t desc, device_suspend_t *fallback)
{
	FOREACH_CHILD(child, dev) {
		int error = !device_is_attached(child) ? 0 :
		    ((device_suspend_t *)busdma_kit_method(child, desc, NULL, (kobjop_t)fallback))(child);

		if (error != 0)
			return (error);
	}
	return (0);
}

int
bus_generic_detach(device_t dev)
{
	FOREACH_CHILD(child, dev) {
		int error = device_detach(child);

		if (error != 0)
			return (error);
	}
	return (0);
}

int
bus_generic_shutdown(device_t dev)
{
	return (call_children(dev, &device_shutdown_desc, bus_generic_shutdown));
}

int
bus_generic_suspend(device_t dev)
{
	return (call_children(dev, &device_suspend_desc, bus_generic_suspend));
}

int
bus_generic_resume(device_t dev)
{
	return (call_children(dev, &device_resume_desc, bus_generic_resume));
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
