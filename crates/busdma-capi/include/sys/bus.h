/* A device: its parent tag, registers and interrupt. Not in the freestanding library. */
#ifndef BUSDMA_SYS_BUS_H
#define BUSDMA_SYS_BUS_H

#include <busdma/space.h>

/* From <busdma/sim.h> or <busdma/pci.h>. */
typedef struct busdma_device *device_t;
struct resource;

#define SYS_RES_IRQ 1
#define SYS_RES_MEMORY 3
#define SYS_RES_IOPORT 4
#define RF_ACTIVE 0x2
#define RF_SHAREABLE 0x4
#define RF_OPTIONAL 0x80

/* Token for token as in FreeBSD's <dev/pci/pcireg.h>, so that either header may come first. */
#define PCIR_BARS 0x10
#define PCIR_BAR(x) (PCIR_BARS + (x) * 4)

/* Accepted, and ignored. */
#define INTR_TYPE_BIO 0x2
#define INTR_TYPE_NET 0x4
#define INTR_TYPE_CAM 0x8
#define INTR_TYPE_MISC 0x10
#define INTR_MPSAFE 0x200

#define FILTER_STRAY 0x1
#define FILTER_HANDLED 0x2
#define FILTER_SCHEDULE_THREAD 0x4

typedef int driver_filter_t(void *arg);
typedef void driver_intr_t(void *arg);

BUSDMA_API bus_dma_tag_t busdma_device_tag(device_t dev);
BUSDMA_API struct resource *busdma_resource_alloc(device_t dev, int type, int rid);
BUSDMA_API int busdma_resource_release(struct resource *r);
BUSDMA_API bus_size_t busdma_resource_size(struct resource *r);
BUSDMA_API void *busdma_resource_pointer(struct resource *r);
BUSDMA_API int busdma_resource_id(struct resource *r);
BUSDMA_API int busdma_irq_setup(device_t dev, const struct resource *irq, driver_filter_t *filter,
    driver_intr_t *handler, void *arg);
BUSDMA_API int busdma_irq_teardown(device_t dev, const struct resource *irq);
/* The same two, for a device's first interrupt. */
BUSDMA_API int busdma_intr_setup(device_t dev, driver_filter_t *filter, driver_intr_t *handler,
    void *arg);
BUSDMA_API int busdma_intr_teardown(device_t dev);

/* Of the machine that the device is on. */
BUSDMA_API size_t busdma_device_page_size(device_t dev);
/* How many loads on the device's bus have had to wait. */
BUSDMA_API uint64_t busdma_device_deferred_loads(device_t dev);

/* For a bus layer such as newbus. A child has its parent's tag, and no hardware. */
BUSDMA_API device_t busdma_device_child(device_t parent);
/*
 * A resource for a child, which has no registers until it is aimed at those of `space` from `offset` on.
 * It is released as any other. The second gives 0 or EINVAL.
 */
BUSDMA_API struct resource *busdma_resource_window(device_t dev);
BUSDMA_API int busdma_resource_aim(struct resource *window, bus_space_tag_t space, bus_space_handle_t offset);
/* Where that layer may keep a pointer of its own, which starts as NULL. */
BUSDMA_API void **busdma_device_context(device_t dev);

BUSDMA_INLINE bus_dma_tag_t
bus_get_dma_tag(device_t dev)
{
	return (busdma_device_tag(dev));
}

/*
 * Registers, by *rid = PCIR_BAR(n); or an interrupt, whose line is number 0 until messages take its
 * place as 1 and up. NULL if there is none of that type and number, or if it is held already.
 */
BUSDMA_INLINE struct resource *
bus_alloc_resource_any(device_t dev, int type, const int *rid, unsigned int flags)
{
	(void)flags;
	return (rid == NULL ? NULL : busdma_resource_alloc(dev, type, *rid));
}

BUSDMA_INLINE int
bus_release_resource(device_t dev, int type, int rid, struct resource *r)
{
	(void)dev, (void)type, (void)rid;
	return (busdma_resource_release(r));
}

/* A list of these ends with a type of -1. */
struct resource_spec {
	int type;
	int rid;
	int flags;
};
#define RESOURCE_SPEC_END { -1, 0, 0 }

BUSDMA_INLINE void
bus_release_resources(device_t dev, const struct resource_spec *specs, struct resource **res)
{
	for (int i = 0; specs[i].type != -1; i++) {
		if (res[i] != NULL)
			bus_release_resource(dev, specs[i].type, specs[i].rid, res[i]);
		res[i] = NULL;
	}
}

/* ENXIO, with nothing held, if one is refused that is not RF_OPTIONAL. */
BUSDMA_INLINE int
bus_alloc_resources(device_t dev, const struct resource_spec *specs, struct resource **res)
{
	int error = 0;

	for (int i = 0; specs[i].type != -1; i++) {
		res[i] = busdma_resource_alloc(dev, specs[i].type, specs[i].rid);
		if (res[i] == NULL && (specs[i].flags & RF_OPTIONAL) == 0)
			error = ENXIO;
	}
	if (error != 0)
		bus_release_resources(dev, specs, res);
	return (error);
}

#define rman_get_rid(r) busdma_resource_id(r)
/* NULL for ports, and where the registers cannot be mapped. */
#define rman_get_virtual(r) busdma_resource_pointer(r)
#define rman_get_bustag(r) ((bus_space_tag_t)(r))
#define rman_get_bushandle(r) ((void)(r), (bus_space_handle_t)0)
#define rman_get_size(r) busdma_resource_size(r)

/* The filter and then the handler run on a thread of the library's, and may take mutexes. */
BUSDMA_INLINE int
bus_setup_intr(device_t dev, struct resource *irq, int flags, driver_filter_t *filter,
    driver_intr_t *handler, void *arg, void **cookiep)
{
	int error = busdma_irq_setup(dev, irq, filter, handler, arg);

	(void)flags;
	if (cookiep != NULL)
		*cookiep = error == 0 ? irq : NULL;
	return (error);
}

/* It waits for the handler to return, so hold no mutex that the handler takes. */
BUSDMA_INLINE int
bus_teardown_intr(device_t dev, const struct resource *irq, const void *cookie)
{
	return (cookie != irq ? EINVAL : busdma_irq_teardown(dev, irq));
}

#endif
