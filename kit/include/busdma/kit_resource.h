/*
 * Resources, which a device asks its bus for, and rman(9). Each is noted with its line, so that one left
 * after a detach can be named.
 * It is a part of <sys/bus.h>.
 */
#ifndef BUSDMA_KIT_RESOURCE_H
#define BUSDMA_KIT_RESOURCE_H

#define RF_PREFETCHABLE 0x40
#define INTR_TYPE_TTY 0x1
#define INTR_TYPE_AV 0x40
#define INTR_EXCL 0x100
#define INTR_ENTROPY 0x400

#define RM_MAX_END (~(rman_res_t)0)

BUSDMA_KIT_DECLARE_METHOD(struct resource *, bus_alloc_resource, device_t dev, device_t child, int type, int *rid,
    rman_res_t start, rman_res_t end, rman_res_t count, u_int flags);
BUSDMA_KIT_DECLARE_METHOD(int, bus_release_resource, device_t dev, device_t child, int type, int rid,
    struct resource *r);
BUSDMA_KIT_DECLARE_METHOD(int, bus_setup_intr, device_t dev, device_t child, struct resource *irq, int flags,
    driver_filter_t *filter, driver_intr_t *handler, void *arg, void **cookiep);
BUSDMA_KIT_DECLARE_METHOD(int, bus_teardown_intr, device_t dev, device_t child, struct resource *irq, void *cookie);
/* A resource is active from its grant on, so these two are never called. */
BUSDMA_KIT_DECLARE_METHOD(int, bus_activate_resource, device_t dev, device_t child, int type, int rid,
    struct resource *r);
BUSDMA_KIT_DECLARE_METHOD(int, bus_deactivate_resource, device_t dev, device_t child, int type, int rid,
    struct resource *r);
bus_alloc_resource_t bus_generic_alloc_resource;
bus_release_resource_t bus_generic_release_resource;
bus_setup_intr_t bus_generic_setup_intr;
bus_teardown_intr_t bus_generic_teardown_intr;
bus_activate_resource_t bus_generic_activate_resource;
#define bus_generic_deactivate_resource bus_generic_activate_resource

/* These call the bus's method. --fail-each does not fail them. */
struct resource *busdma_kit_bus_alloc(device_t bus, device_t child, int type, const int *rid, rman_res_t start,
    rman_res_t end, rman_res_t count, u_int flags, const char *site);
int busdma_kit_bus_release(device_t bus, device_t child, int type, int rid, struct resource *r, const char *site);
int busdma_kit_bus_setup_intr(device_t bus, device_t child, struct resource *irq, int flags,
    driver_filter_t *filter, driver_intr_t *handler, void *arg, void **cookiep, const char *site);
int busdma_kit_bus_teardown_intr(device_t bus, device_t child, struct resource *irq, const void *cookie);
#define BUS_ALLOC_RESOURCE(...) busdma_kit_bus_alloc(__VA_ARGS__, BUSDMA_SITE)
#define BUS_RELEASE_RESOURCE(...) busdma_kit_bus_release(__VA_ARGS__, BUSDMA_SITE)
#define BUS_SETUP_INTR(...) busdma_kit_bus_setup_intr(__VA_ARGS__, BUSDMA_SITE)
#define BUS_TEARDOWN_INTR busdma_kit_bus_teardown_intr

#define bus_alloc_resource(dev, ...) BUS_ALLOC_RESOURCE(device_get_parent(dev), dev, __VA_ARGS__)
#define bus_alloc_resource_anywhere(dev, type, rid, count, flags) \
	bus_alloc_resource(dev, type, rid, 0, RM_MAX_END, count, flags)
#define bus_alloc_resource_any(dev, type, rid, flags) bus_alloc_resource_anywhere(dev, type, rid, 1, flags)
/* The type and number, which FreeBSD 15 leaves out, may come before the resource. */
#define busdma_kit_release_14(dev, ...) BUS_RELEASE_RESOURCE(device_get_parent(dev), dev, __VA_ARGS__)
#define busdma_kit_release_15(dev, r) __extension__({					\
	struct resource *busdma_kit_r = (r);						\
											\
	busdma_kit_release_14(dev, busdma_kit_resource_type(busdma_kit_r), rman_get_rid(busdma_kit_r), busdma_kit_r); \
})
#define bus_release_resource(...) \
	BUSDMA_KIT_FIFTH(__VA_ARGS__, busdma_kit_release_14, ~, busdma_kit_release_15, ~)(__VA_ARGS__)
#define bus_setup_intr(dev, ...) BUS_SETUP_INTR(device_get_parent(dev), dev, __VA_ARGS__)
#define bus_teardown_intr(dev, ...) BUS_TEARDOWN_INTR(device_get_parent(dev), dev, __VA_ARGS__)

int busdma_kit_resources_alloc(device_t dev, const struct resource_spec *specs, struct resource **res,
    const char *site);
void busdma_kit_resources_release(device_t dev, const struct resource_spec *specs,
    struct resource **res, const char *site);
#define bus_alloc_resources(...) busdma_kit_resources_alloc(__VA_ARGS__, BUSDMA_SITE)
#define bus_release_resources(...) busdma_kit_resources_release(__VA_ARGS__, BUSDMA_SITE)

/* A BAR's address on the bus, or an interrupt's number. */
rman_res_t rman_get_start(struct resource *r);
rman_res_t busdma_kit_resource_size(struct resource *r);
int busdma_kit_resource_type(const struct resource *r);
#undef rman_get_size
#define rman_get_size(r) busdma_kit_resource_size(r)
#define rman_get_end(r) (rman_get_start(r) + rman_get_size(r) - 1)

/* Hands out parts of a device's registers to its children. No part is shared. */
struct rman {
	rman_res_t rm_start, rm_end;
	enum { RMAN_UNINIT, RMAN_GAUGE, RMAN_ARRAY } rm_type;
	const char *rm_descr;
};

#define rman_init(rman) ((void)(rman), 0)
/* EBUSY while a part is held. */
int rman_fini(const struct rman *rman);
int busdma_kit_rman_manage(const struct rman *rman, rman_res_t start, rman_res_t end, const char *site);
#define rman_manage_region(...) busdma_kit_rman_manage(__VA_ARGS__, BUSDMA_SITE)
/* The lowest `count` free addresses between the two, or NULL. They lead nowhere until a tag is set. */
struct resource *busdma_kit_rman_reserve(const struct rman *rman, rman_res_t start, rman_res_t end,
    rman_res_t count, u_int flags, device_t dev, const char *site);
#define rman_reserve_resource(...) busdma_kit_rman_reserve(__VA_ARGS__, BUSDMA_SITE)
int rman_release_resource(struct resource *r);
void rman_set_bustag(const struct resource *r, bus_space_tag_t tag);
void rman_set_bushandle(const struct resource *r, bus_space_handle_t handle);

#endif
