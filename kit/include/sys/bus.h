/*
 * newbus, on the library's devices. device_probe_and_attach() takes one from <busdma/pci.h>, and
 * tries every driver that is linked in for the "pci" bus.
 */
#ifndef BUSDMA_KIT_SYS_BUS_H
#define BUSDMA_KIT_SYS_BUS_H

#include_next <sys/bus.h>

#include <sys/eventhandler.h>
#include <sys/kobj.h>
#include <sys/module.h>
#include <sys/mutex.h>
#include <sys/smp.h>
#include <sys/sysctl.h>

#include <busdma/kit_resource.h>

/* A probe returns one of these, of which the highest wins, or an error number. */
#define BUS_PROBE_SPECIFIC 0
#define BUS_PROBE_VENDOR (-10)
#define BUS_PROBE_DEFAULT (-20)
#define BUS_PROBE_LOW_PRIORITY (-40)
#define BUS_PROBE_GENERIC (-100)
#define BUS_PROBE_HOOVER (-1000000)
/* Only for a child that was added by the driver's name. */
#define BUS_PROBE_NOWILDCARD (-2000000000)

typedef enum device_state { DS_NOTPRESENT = 10, DS_ALIVE = 20, DS_ATTACHING = 25, DS_ATTACHED = 30 } device_state_t;

typedef struct devclass *devclass_t;
/* A driver's size is its softc's. */
typedef struct kobj_class driver_t;
typedef struct kobj_method device_method_t;

#define DEVMETHOD KOBJMETHOD
#define DEVMETHOD_END KOBJMETHOD_END

/* The driver's function, or `fallback` if it has none. If that is NULL too, it panics with the name. */
kobjop_t busdma_kit_method(device_t dev, kobjop_desc_t desc, const char *name, kobjop_t fallback);
#define BUSDMA_KIT_METHOD(dev, name, fallback) \
	((name##_t *)busdma_kit_method(dev, &name##_desc, #name, (kobjop_t)(fallback)))

BUSDMA_KIT_DECLARE_METHOD(void, device_identify, driver_t *driver, device_t parent);
BUSDMA_KIT_DECLARE_METHOD(void *, device_register, device_t dev);
BUSDMA_KIT_DECLARE_METHOD(int, device_probe, device_t dev);
BUSDMA_KIT_DECLARE_METHOD(int, device_attach, device_t dev);
BUSDMA_KIT_DECLARE_METHOD(int, device_detach, device_t dev);
BUSDMA_KIT_DECLARE_METHOD(int, device_shutdown, device_t dev);
BUSDMA_KIT_DECLARE_METHOD(int, device_suspend, device_t dev);
BUSDMA_KIT_DECLARE_METHOD(int, device_resume, device_t dev);
BUSDMA_KIT_DECLARE_METHOD(void, bus_child_detached, device_t dev, device_t child);
BUSDMA_KIT_DECLARE_METHOD(void, bus_child_deleted, device_t dev, device_t child);
BUSDMA_KIT_DECLARE_METHOD(device_t, bus_add_child, device_t dev, u_int order, const char *name, int unit);
bus_add_child_t bus_generic_add_child;
BUSDMA_KIT_DECLARE_METHOD(int, bus_read_ivar, device_t dev, device_t child, int index, uintptr_t *value);
BUSDMA_KIT_DECLARE_METHOD(int, bus_write_ivar, device_t dev, device_t child, int index, uintptr_t value);
BUSDMA_KIT_DECLARE_METHOD(bus_dma_tag_t, bus_get_dma_tag, device_t dev, device_t child);
bus_get_dma_tag_t bus_generic_get_dma_tag;
/* These are accepted, and never called. */
struct sbuf;
BUSDMA_KIT_DECLARE_METHOD(int, bus_child_location, device_t dev, device_t child, struct sbuf *text);
BUSDMA_KIT_DECLARE_METHOD(int, bus_child_pnpinfo, device_t dev, device_t child, struct sbuf *text);
BUSDMA_KIT_DECLARE_METHOD(int, bus_child_location_str, device_t dev, device_t child, char *text, size_t size);
BUSDMA_KIT_DECLARE_METHOD(int, bus_child_pnpinfo_str, device_t dev, device_t child, char *text, size_t size);
BUSDMA_KIT_DECLARE_METHOD(int, bus_get_device_path, device_t dev, device_t child, const char *locator,
    struct sbuf *text);
BUSDMA_KIT_DECLARE_METHOD(int, bus_print_child, device_t dev, device_t child);
BUSDMA_KIT_DECLARE_METHOD(void, bus_driver_added, device_t dev, driver_t *driver);
bus_print_child_t bus_generic_print_child;
bus_driver_added_t bus_generic_driver_added;
#define bus_print_child_header(dev, child) device_printf(child, "<%s>", device_get_desc(child))
#define bus_print_child_domain(dev, child) ((void)(dev), (void)(child), 0)
#define bus_print_child_footer(dev, child) printf(" on %s\n", device_get_nameunit(dev))
#define BUS_LOCATOR_UEFI "UEFI"
#define bus_generic_get_device_path(dev, child, locator, text) ((void)(dev), ENXIO)

/* A child's tag comes from its parent's method. */
bus_dma_tag_t busdma_kit_dma_tag(device_t dev);
#define bus_get_dma_tag(dev) busdma_kit_dma_tag(dev)

#define BUS_ADD_CHILD(dev, ...) BUSDMA_KIT_METHOD(dev, bus_add_child, NULL)(dev, __VA_ARGS__)
#define BUS_READ_IVAR(dev, ...) BUSDMA_KIT_METHOD(dev, bus_read_ivar, NULL)(dev, __VA_ARGS__)
#define BUS_WRITE_IVAR(dev, ...) BUSDMA_KIT_METHOD(dev, bus_write_ivar, NULL)(dev, __VA_ARGS__)

/* Defines bus_get_name() and bus_set_name(), by which a child asks its parent for BUS_IVAR_NAME. */
#define __BUS_ACCESSOR(bus, name, BUS, NAME, type)					\
	static inline type								\
	bus##_get_##name(device_t dev)							\
	{										\
		uintptr_t value = 0;							\
											\
		if (BUS_READ_IVAR(device_get_parent(dev), dev, BUS##_IVAR_##NAME, &value) != 0) \
			panic("%s cannot read " #name, device_get_nameunit(dev));	\
		return ((type)value);							\
	}										\
	static inline void								\
	bus##_set_##name(device_t dev, type value)					\
	{										\
		if (BUS_WRITE_IVAR(device_get_parent(dev), dev, BUS##_IVAR_##NAME, (uintptr_t)value) != 0) \
			panic("%s cannot write " #name, device_get_nameunit(dev));	\
	}

#define DEVICE_REGISTER(dev) BUSDMA_KIT_METHOD(dev, device_register, NULL)(dev)
int busdma_kit_agree(device_t dev);
#define DEVICE_SHUTDOWN(dev) BUSDMA_KIT_METHOD(dev, device_shutdown, busdma_kit_agree)(dev)
#define DEVICE_SUSPEND(dev) BUSDMA_KIT_METHOD(dev, device_suspend, busdma_kit_agree)(dev)
#define DEVICE_RESUME(dev) BUSDMA_KIT_METHOD(dev, device_resume, busdma_kit_agree)(dev)

struct busdma_kit_driver {
	const char *bus;
	driver_t *driver;
	devclass_t *devclass;
	modeventhand_t evhand;
	void *arg;
	STAILQ_ENTRY(busdma_kit_driver) link;
};

int busdma_kit_driver_event(module_t module, int event, void *driver);

#define BUSDMA_KIT_DRIVER(name, bus_, driver_, devclass_, evhand_, arg_, order)		\
	static struct busdma_kit_driver name##_##bus_##_driver_entry = { .bus = #bus_,	\
		.driver = &(driver_), .devclass = devclass_, .evhand = evhand_, .arg = arg_ }; \
	static moduledata_t name##_##bus_##_moduledata = { #bus_ "/" #name,		\
		busdma_kit_driver_event, &name##_##bus_##_driver_entry };		\
	DECLARE_MODULE(name##_##bus_, name##_##bus_##_moduledata, SI_SUB_DRIVERS, order)

/* Before FreeBSD 14 a devclass_t follows the driver. Both forms work. */
#define BUSDMA_KIT_DRIVER_13(name, bus, driver, devclass, ...) \
	BUSDMA_KIT_DRIVER(name, bus, driver, &(devclass), __VA_ARGS__)
#define BUSDMA_KIT_DRIVER_14(name, bus, driver, ...) \
	BUSDMA_KIT_DRIVER(name, bus, driver, NULL, __VA_ARGS__)
#define BUSDMA_KIT_EIGHTH(a, b, c, d, e, f, g, picked, ...) picked
#define DRIVER_MODULE_ORDERED(...) \
	BUSDMA_KIT_EIGHTH(__VA_ARGS__, BUSDMA_KIT_DRIVER_13, BUSDMA_KIT_DRIVER_14, ~)(__VA_ARGS__)
#define DRIVER_MODULE(...) DRIVER_MODULE_ORDERED(__VA_ARGS__, SI_ORDER_MIDDLE)

devclass_t devclass_find(const char *name);
devclass_t devclass_create(const char *name);
int devclass_get_count(devclass_t devclass);
int devclass_find_free_unit(devclass_t devclass, int unit);
const char *devclass_get_name(devclass_t devclass);
device_t devclass_get_device(devclass_t devclass, int unit);
void *devclass_get_softc(devclass_t devclass, int unit);
/* One more than the highest unit. */
int devclass_get_maxunit(devclass_t devclass);
/* The caller frees the list, as M_TEMP. */
int devclass_get_devices(devclass_t devclass, device_t **list, int *count);

#define bus_topo_lock() mtx_lock(&Giant)
#define bus_topo_unlock() mtx_unlock(&Giant)
#define bus_topo_assert() GIANT_REQUIRED

/* It runs mi_startup() first. ENXIO if no driver wants the device. */
int device_probe_and_attach(device_t dev);
/* Its two halves. The first gives -1 for a device that has a driver, or is disabled. */
int device_probe(device_t dev);
int device_attach(device_t dev);
int device_shutdown(device_t dev);
/*
 * After this, and after a failed attach, the softc is freed. A resource, an interrupt handler, or a
 * callout or task in the softc, that the driver has left behind is a finding.
 */
int device_detach(device_t dev);
/* A device that is busy, or has a child that is, refuses to detach. Calls nest. */
void device_busy(device_t dev);
void device_unbusy(device_t dev);
/* A child with a name has its unit at once. NULL if that is taken. Children attach by rising order. */
device_t device_add_child_ordered(device_t dev, u_int order, const char *name, int unit);
#define device_add_child(dev, name, unit) device_add_child_ordered(dev, 0, name, unit)
#define DEVICE_UNIT_ANY (-1)
device_t device_find_child(device_t dev, const char *name, int unit);
int device_delete_child(device_t dev, device_t child);
int device_delete_children(device_t dev);
/* The caller frees the list, as M_TEMP. */
int device_get_children(device_t dev, device_t **list, int *count);

/* Lets each driver for this bus add children, with its device_identify method. */
int bus_generic_probe(device_t dev);
#define bus_identify_children(dev) ((void)bus_generic_probe(dev))

/* Each does the same to every child. A detach, a shutdown and a suspend start with the last. */
int bus_generic_attach(device_t dev);
int bus_generic_detach(device_t dev);
int bus_generic_shutdown(device_t dev);
int bus_generic_suspend(device_t dev);
int bus_generic_resume(device_t dev);
#define bus_attach_children(dev) ((void)bus_generic_attach(dev))
#define bus_detach_children bus_generic_detach

void *device_get_softc(device_t dev);
/* The driver keeps the block that it gives, and frees it itself. */
void device_set_softc(device_t dev, void *softc);
device_t device_get_parent(device_t dev);
devclass_t device_get_devclass(device_t dev);
driver_t *device_get_driver(device_t dev);
const char *device_get_name(device_t dev);
const char *device_get_nameunit(device_t dev);
int device_get_unit(device_t dev);
device_state_t device_get_state(device_t dev);
#define device_is_attached(dev) (device_get_state(dev) == DS_ATTACHED)
#define device_is_alive(dev) (device_get_state(dev) != DS_NOTPRESENT)
int device_is_enabled(device_t dev);
void busdma_kit_device_set_enabled(device_t dev, bool enabled);
#define device_enable(dev) busdma_kit_device_set_enabled(dev, true)
#define device_disable(dev) busdma_kit_device_set_enabled(dev, false)
int device_is_quiet(device_t dev);
void busdma_kit_device_set_quiet(device_t dev, bool quiet);
#define device_quiet(dev) busdma_kit_device_set_quiet(dev, true)
#define device_verbose(dev) busdma_kit_device_set_quiet(dev, false)
/* They start as the hint `flags`, or as 0. */
uint32_t device_get_flags(device_t dev);
void device_set_flags(device_t dev, uint32_t flags);
void *device_get_ivars(device_t dev);
void device_set_ivars(device_t dev, void *ivars);
const char *device_get_desc(device_t dev);
void device_set_descf(device_t dev, const char *fmt, ...);
void device_set_desc(device_t dev, const char *text);
#define device_set_desc_copy device_set_desc
#define device_printf(dev, ...) busdma_kit_named_printf(device_get_nameunit(dev), __VA_ARGS__)

struct sysctl_oid *device_get_sysctl_tree(device_t dev);

/* No device is unplugged, or is put to sleep by its bus, and there is one memory domain. */
#define bus_child_present(dev) ((void)(dev), -1)
#define device_is_suspended(dev) ((void)(dev), 0)
#define bus_get_domain(dev, domain) ((void)(dev), *(domain) = 0)
#define bus_get_cpus(dev, which, size, set) ((void)(dev), CPU_COPY(&all_cpus, set), 0)

/* Accepted, and ignored. */
#define device_get_sysctl_ctx(dev) ((void)(dev), (struct sysctl_ctx_list *)NULL)
#define bus_bind_intr busdma_kit_sysctl_ignore
#define bus_describe_intr busdma_kit_sysctl_ignore
#define bus_dma_iommu_set_buswide busdma_kit_sysctl_ignore
#define devctl_notify busdma_kit_sysctl_ignore

#endif
