/* newbus: a device's own fields. */
#include "newbus.h"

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
	devclass_t devclass = device_get_devclass(dev);

	return (devclass == NULL ? NULL : devclass_get_name(devclass));
}

const char *
device_get_nameunit(device_t dev)
{
	return (device_get_devclass(dev) == NULL ? NULL : node_of(dev)->nameunit);
}

int
device_get_unit(device_t dev)
{
	return (node_of(dev)->unit);
}

device_state_t
device_get_state(device_t dev)
{
	return (node_of(dev)->state);
}

int
device_is_enabled(device_t dev)
{
	return (!node_of(dev)->is_disabled);
}

void
busdma_kit_device_set_enabled(device_t dev, bool enabled)
{
	node_of(dev)->is_disabled = !enabled;
}

int
device_is_quiet(device_t dev)
{
	return (node_of(dev)->is_quiet);
}

void
busdma_kit_device_set_quiet(device_t dev, bool quiet)
{
	node_of(dev)->is_quiet = quiet;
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
	return (node_of(dev)->desc[0] == '\0' ? NULL : node_of(dev)->desc);
}

void
device_set_desc(device_t dev, const char *text)
{
	device_set_descf(dev, "%s", text == NULL ? "" : text);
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

struct sysctl_oid *
device_get_sysctl_tree(device_t dev)
{
	char path[64];

	snprintf(path, sizeof(path), "dev.%s.%d", device_get_name(dev), device_get_unit(dev));
	return (busdma_kit_sysctl_node(NULL, path));
}
