/*
 * The library's resources, noted with their lines so that one left after a detach can be named.
 * It is a part of <sys/bus.h>.
 */
#ifndef BUSDMA_KIT_RESOURCE_H
#define BUSDMA_KIT_RESOURCE_H

#define RF_PREFETCHABLE 0x40
#define INTR_TYPE_TTY 0x1
#define INTR_TYPE_AV 0x40
#define INTR_EXCL 0x100
#define INTR_ENTROPY 0x400

/* --fail-each does not fail these. */
struct resource *busdma_kit_resource_alloc(device_t dev, int type, const int *rid, const char *site);
int busdma_kit_resource_release(device_t dev, struct resource *r, const char *site);
int busdma_kit_resources_alloc(device_t dev, const struct resource_spec *specs, struct resource **res,
    const char *site);
void busdma_kit_resources_release(device_t dev, const struct resource_spec *specs,
    struct resource **res, const char *site);
int busdma_kit_intr_setup(device_t dev, struct resource *irq, int flags, driver_filter_t *filter,
    driver_intr_t *handler, void *arg, void **cookiep, const char *site);
int busdma_kit_intr_teardown(device_t dev, struct resource *irq, const void *cookie);

#define bus_alloc_resource_any(dev, type, rid, flags) \
	((void)(flags), busdma_kit_resource_alloc(dev, type, rid, BUSDMA_SITE))
/* A PCI device's resource is the whole of its BAR, whatever range is asked for. */
#define bus_alloc_resource(dev, type, rid, start, end, count, flags) \
	bus_alloc_resource_any(dev, type, rid, flags)
#define bus_alloc_resource_anywhere(dev, type, rid, count, flags) bus_alloc_resource_any(dev, type, rid, flags)
/* The type and number, which FreeBSD 15 leaves out, may come before the resource. */
#define busdma_kit_release_15(dev, r) busdma_kit_resource_release(dev, r, BUSDMA_SITE)
#define busdma_kit_release_14(dev, type, rid, r) ((void)(type), (void)(rid), busdma_kit_release_15(dev, r))
#define bus_release_resource(...) \
	BUSDMA_KIT_FIFTH(__VA_ARGS__, busdma_kit_release_14, ~, busdma_kit_release_15, ~)(__VA_ARGS__)
#define bus_alloc_resources(...) busdma_kit_resources_alloc(__VA_ARGS__, BUSDMA_SITE)
#define bus_release_resources(...) busdma_kit_resources_release(__VA_ARGS__, BUSDMA_SITE)
#define bus_setup_intr(...) busdma_kit_intr_setup(__VA_ARGS__, BUSDMA_SITE)
#define bus_teardown_intr(...) busdma_kit_intr_teardown(__VA_ARGS__)

/* A BAR's address on the bus, or an interrupt's number. */
rman_res_t rman_get_start(struct resource *r);
#define rman_get_end(r) (rman_get_start(r) + MAX(rman_get_size(r), 1) - 1)

#endif
