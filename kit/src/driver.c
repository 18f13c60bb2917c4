/* The drivers that are linked in, and their devclasses. Only mi_startup() adds drivers. */
#include "private.h"

/* The drivers of one name, and their units. It lasts for good. */
struct devclass {
	SLIST_ENTRY(devclass) link;
	char name[];
};

struct busdma_kit_driver_list busdma_kit_drivers = STAILQ_HEAD_INITIALIZER(busdma_kit_drivers);
static SLIST_HEAD(devclass_list, devclass) devclasses;

devclass_t
devclass_find(const char *name)
{
	devclass_t devclass = SLIST_FIRST(&devclasses);

	while (devclass != NULL && strcmp(devclass->name, name) != 0)
		devclass = SLIST_NEXT(devclass, link);
	return (devclass);
}

devclass_t
devclass_create(const char *name)
{
	devclass_t devclass = devclass_find(name);

	if (devclass != NULL)
		return (devclass);
	if ((devclass = malloc(sizeof(*devclass) + strlen(name) + 1)) == NULL)
		panic("no memory for a devclass");
	strcpy(devclass->name, name);
	SLIST_INSERT_HEAD(&devclasses, devclass, link);
	return (devclass);
}

bool
busdma_kit_driver_is_for(const struct busdma_kit_driver *entry, device_t bus)
{
	if (bus == NULL)
		return (strcmp(entry->bus, "pci") == 0);
	for (const driver_t *driver = device_get_driver(bus); driver != NULL; driver = driver->base) {
		if (strcmp(entry->bus, driver->name) == 0)
			return (true);
	}
	return (false);
}

const char *
devclass_get_name(devclass_t devclass)
{
	return (devclass->name);
}

int
busdma_kit_driver_event(module_t module, int event, void *driver)
{
	struct busdma_kit_driver *entry = driver;

	if (event == MOD_LOAD) {
		devclass_t devclass = devclass_create(entry->driver->name);

		if (entry->devclass != NULL)
			*entry->devclass = devclass;
		STAILQ_INSERT_TAIL(&busdma_kit_drivers, entry, link);
	}
	return (entry->evhand == NULL ? 0 : entry->evhand(module, event, entry->arg));
}
