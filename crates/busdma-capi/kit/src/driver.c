/* The drivers that are linked in, and their devclasses. Only mi_startup() adds to them. */
#include "private.h"

/* The drivers of one name, and their units. It lasts for good. */
struct devclass {
	const char *name;
	SLIST_ENTRY(devclass) link;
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
		if (devclass_find(entry->driver->name) == NULL) {
			devclass_t devclass = calloc(1, sizeof(*devclass));

			KASSERT(devclass != NULL, ("no memory for a devclass"));
			devclass->name = entry->driver->name;
			SLIST_INSERT_HEAD(&devclasses, devclass, link);
		}
		if (entry->devclass != NULL)
			*entry->devclass = devclass_find(entry->driver->name);
		STAILQ_INSERT_TAIL(&busdma_kit_drivers, entry, link);
	}
	return (entry->evhand == NULL ? 0 : entry->evhand(module, event, entry->arg));
}
