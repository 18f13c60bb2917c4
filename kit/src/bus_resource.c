/* A request for a resource goes to the device's bus. At the top is the PCI bus, which is NULL. */
#include "private.h"

static struct resource *
grant_nothing(device_t dev __unused, device_t child __unused, int type __unused, int *rid __unused,
    rman_res_t start __unused, rman_res_t end __unused, rman_res_t count __unused, u_int flags __unused)
{
	return (NULL);
}

struct resource *
busdma_kit_bus_alloc(device_t bus, device_t child, int type, const int *rid, rman_res_t start, rman_res_t end,
    rman_res_t count, u_int flags, const char *site)
{
	/* A PCI device's resource is the whole of its BAR, whatever range is asked for. */
	if (bus == NULL)
		return (busdma_kit_resource_alloc(child, type, *rid, site));
	return (BUSDMA_KIT_METHOD(bus, bus_alloc_resource, grant_nothing)(bus, child, type, __DECONST(int *, rid),
	    start, end, count, flags));
}

int
busdma_kit_bus_release(device_t bus, device_t child, int type, int rid, struct resource *r, const char *site)
{
	if (bus == NULL)
		return (busdma_kit_resource_release(child, r, site));
	return (BUSDMA_KIT_METHOD(bus, bus_release_resource, NULL)(bus, child, type, rid, r));
}

int
busdma_kit_bus_setup_intr(device_t bus, device_t child, struct resource *irq, int flags, driver_filter_t *filter,
    driver_intr_t *handler, void *arg, void **cookiep, const char *site)
{
	if (bus == NULL)
		return (busdma_kit_intr_setup(irq, flags, filter, handler, arg, cookiep, site));
	return (BUSDMA_KIT_METHOD(bus, bus_setup_intr, NULL)(bus, child, irq, flags, filter, handler, arg, cookiep));
}

int
busdma_kit_bus_teardown_intr(device_t bus, device_t child, struct resource *irq, const void *cookie)
{
	if (bus == NULL)
		return (busdma_kit_intr_teardown(irq, cookie));
	return (BUSDMA_KIT_METHOD(bus, bus_teardown_intr, NULL)(bus, child, irq, __DECONST(void *, cookie)));
}

struct resource *
bus_generic_alloc_resource(device_t dev, device_t child, int type, int *rid, rman_res_t start, rman_res_t end,
    rman_res_t count, u_int flags)
{
	return (BUS_ALLOC_RESOURCE(device_get_parent(dev), child, type, rid, start, end, count, flags));
}

int
bus_generic_release_resource(device_t dev, device_t child, int type, int rid, struct resource *r)
{
	return (BUS_RELEASE_RESOURCE(device_get_parent(dev), child, type, rid, r));
}

int
bus_generic_activate_resource(device_t dev __unused, device_t child __unused, int type __unused,
    int rid __unused, struct resource *r __unused)
{
	return (0);
}

int
bus_generic_setup_intr(device_t dev, device_t child, struct resource *irq, int flags, driver_filter_t *filter,
    driver_intr_t *handler, void *arg, void **cookiep)
{
	return (BUS_SETUP_INTR(device_get_parent(dev), child, irq, flags, filter, handler, arg, cookiep));
}

int
bus_generic_teardown_intr(device_t dev, device_t child, struct resource *irq, void *cookie)
{
	return (BUS_TEARDOWN_INTR(device_get_parent(dev), child, irq, cookie));
}

void
busdma_kit_resources_release(device_t dev, const struct resource_spec *specs, struct resource **res,
    const char *site)
{
	for (int i = 0; specs[i].type != -1; i++) {
		if (res[i] != NULL)
			busdma_kit_bus_release(device_get_parent(dev), dev, specs[i].type, specs[i].rid, res[i], site);
		res[i] = NULL;
	}
}

int
busdma_kit_resources_alloc(device_t dev, const struct resource_spec *specs, struct resource **res,
    const char *site)
{
	int error = 0;

	for (int i = 0; specs[i].type != -1; i++) {
		res[i] = busdma_kit_bus_alloc(device_get_parent(dev), dev, specs[i].type, &specs[i].rid, 0, RM_MAX_END, 1,
		    (u_int)specs[i].flags, site);
		if (res[i] == NULL && (specs[i].flags & RF_OPTIONAL) == 0)
			error = ENXIO;
	}
	if (error != 0)
		busdma_kit_resources_release(dev, specs, res, site);
	return (error);
}
