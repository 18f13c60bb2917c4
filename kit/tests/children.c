/* A bus with children: their order, their units, and the resources that it hands them. */
#include "rig.h"

#include <dev/pci/pcivar.h>

#define EDU_INVERTER 0x04
#define EDU_RAISE 0x60
#define EDU_ACKNOWLEDGE 0x64

static bool wants_hub;
static int hub_probes, refuser = -1;
static char order[16];
static struct rman registers;
static struct resource *bar;

static int
hub_probe(device_t dev __unused)
{
	hub_probes++;
	return (wants_hub ? BUS_PROBE_SPECIFIC : ENXIO);
}

static int
agree(device_t dev __unused)
{
	return (0);
}

/* A child's registers are the four bytes at the offset that it asks for. */
static struct resource *
hub_alloc_resource(device_t dev, device_t child, int type, int *rid, rman_res_t start, rman_res_t end,
    rman_res_t count, u_int flags)
{
	if (type == SYS_RES_IRQ)
		return (BUS_ALLOC_RESOURCE(device_get_parent(dev), dev, type, rid, start, end, count, flags));
	start = rman_get_start(bar) + (rman_res_t)*rid;
	struct resource *part = rman_reserve_resource(&registers, start, start + 3, 4, flags, child);
	if (part != NULL) {
		rman_set_bushandle(part, rman_get_bushandle(bar) + (bus_size_t)*rid);
		rman_set_bustag(part, rman_get_bustag(bar));
	}
	return (part);
}

static int
hub_release_resource(device_t dev, device_t child __unused, int type, int rid, struct resource *r)
{
	return (type == SYS_RES_IRQ ? bus_release_resource(dev, type, rid, r) : rman_release_resource(r));
}

static device_method_t hub_methods[] = {
	DEVMETHOD(device_probe, hub_probe),
	DEVMETHOD(device_attach, agree),
	DEVMETHOD(device_detach, bus_generic_detach),
	DEVMETHOD(bus_alloc_resource, hub_alloc_resource),
	DEVMETHOD(bus_release_resource, hub_release_resource),
	DEVMETHOD(bus_setup_intr, bus_generic_setup_intr),
	DEVMETHOD(bus_teardown_intr, bus_generic_teardown_intr),
	DEVMETHOD_END
};
static DEFINE_CLASS_0(hub, hub_driver, hub_methods, 0);
DRIVER_MODULE_ORDERED(hub, pci, hub_driver, NULL, NULL, SI_ORDER_FIRST);

static int
note(device_t dev)
{
	order[strlen(order)] = (char)('0' + device_get_unit(dev));
	return (device_get_unit(dev) == refuser ? EBUSY : 0);
}

static int
only_by_name(device_t dev __unused)
{
	return (BUS_PROBE_NOWILDCARD);
}

static device_method_t leaf_methods[] = {
	DEVMETHOD(device_probe, only_by_name),
	DEVMETHOD(device_attach, note),
	DEVMETHOD(device_detach, note),
	DEVMETHOD(device_suspend, note),
	DEVMETHOD(device_resume, note),
	DEVMETHOD(device_shutdown, note),
	DEVMETHOD_END
};
static DEFINE_CLASS_0(leaf, leaf_driver, leaf_methods, 8);
DRIVER_MODULE(leaf, hub, leaf_driver, NULL, NULL);

static void
attach_hub(device_t dev)
{
	wants_hub = true;
	OK(device_probe_and_attach(dev));
}

static const char *
order_of(int (*call)(device_t dev), int refusing)
{
	memset(order, 0, sizeof(order));
	refuser = refusing;
	(void)call(DEVICE);
	return (order);
}

TEST(a_specific_bid_ends_the_probing_and_a_driver_of_no_size_has_no_softc)
{
	attach_hub(DEVICE);
	CHECK(hub_probes == 1 && device_get_softc(DEVICE) == NULL);
	OK(device_detach(DEVICE));
}

TEST(a_named_child_has_its_unit_from_the_start_and_keeps_it)
{
	attach_hub(DEVICE);
	device_t first = device_add_child(DEVICE, "leaf", DEVICE_UNIT_ANY), nameless = device_add_child(DEVICE, NULL, -1);
	SAME_TEXT(device_get_nameunit(device_add_child(DEVICE, "leaf", DEVICE_UNIT_ANY)), "leaf1");
	CHECK(device_add_child(DEVICE, "leaf", 1) == NULL);
	EQUAL(device_probe_and_attach(nameless), ENXIO);
	OK(device_probe_and_attach(first));
	OK(device_detach(first));
	SAME_TEXT(device_get_nameunit(first), "leaf0");
	OK(device_detach(DEVICE));
}

TEST(children_come_up_by_their_order_and_go_down_in_reverse)
{
	attach_hub(DEVICE);
	device_add_child_ordered(DEVICE, 2, "leaf", 2);
	device_add_child_ordered(DEVICE, 1, "leaf", 0);
	device_add_child_ordered(DEVICE, 1, "leaf", 1);
	device_add_child(DEVICE, "leaf", 7);
	OK(setenv("hint.leaf.7.disabled", "1", 1));
	SAME_TEXT(order_of(bus_generic_attach, -1), "012");
	/* Those that were suspended before the refusal are resumed. */
	SAME_TEXT(order_of(bus_generic_suspend, 0), "21012");
	SAME_TEXT(order_of(bus_generic_resume, 1), "012");
	SAME_TEXT(order_of(bus_generic_shutdown, 1), "210");
	SAME_TEXT(order_of(device_detach, -1), "210");
}

static atomic_int interrupts;

static void
acknowledge(void *arg __unused)
{
	bus_write_4(bar, EDU_ACKNOWLEDGE, 1);
	interrupts++;
}

TEST(a_child_gets_a_part_of_its_buss_registers_and_its_interrupt)
{
	const char *model = "edu";
	int rid = PCIR_BAR(0), offset = EDU_INVERTER, line = 0;
	device_t dev;
	void *cookie;

	OK(busdma_qemu_open(&model, 1, NULL, &dev));
	attach_hub(dev);
	bar = bus_alloc_resource_any(dev, SYS_RES_MEMORY, &rid, RF_ACTIVE);
	OK(rman_init(&registers));
	OK(rman_manage_region(&registers, rman_get_start(bar), rman_get_end(bar)));
	device_t child = device_add_child(dev, "leaf", DEVICE_UNIT_ANY);

	struct resource *part = bus_alloc_resource_any(child, SYS_RES_MEMORY, &offset, RF_ACTIVE);
	CHECK(rman_get_start(part) == rman_get_start(bar) + EDU_INVERTER && rman_get_size(part) == 4);
	bus_write_4(part, 0, 0x1234);
	EQUAL(bus_read_4(bar, EDU_INVERTER), ~0x1234U);
	CHECK(bus_alloc_resource_any(child, SYS_RES_MEMORY, &offset, RF_ACTIVE) == NULL);
	struct resource *next = rman_reserve_resource(&registers, 0, RM_MAX_END, 8, 0, child);
	EQUAL(rman_get_start(next), rman_get_end(part) + 1);
	OK(rman_release_resource(next));
	EQUAL(rman_fini(&registers), EBUSY);
	OK(bus_release_resource(child, part));
	OK(rman_fini(&registers));

	struct resource *irq = bus_alloc_resource_any(child, SYS_RES_IRQ, &line, RF_ACTIVE);
	OK(bus_setup_intr(child, irq, INTR_MPSAFE, NULL, acknowledge, NULL, &cookie));
	bus_write_4(bar, EDU_RAISE, 1);
	AWAIT(interrupts != 0);
	OK(bus_teardown_intr(child, irq, cookie));
	OK(bus_release_resource(child, irq));
	OK(bus_release_resource(dev, bar));
	OK(device_detach(dev));
	OK(busdma_device_close(dev));
}

TEST(a_region_must_lie_within_its_managers_limits)
{
	registers = (struct rman){ .rm_start = 16, .rm_end = 31, .rm_type = RMAN_ARRAY };
	OK(rman_init(&registers));
	CHECK(rman_manage_region(&registers, 15, 31) == EINVAL && rman_manage_region(&registers, 16, 32) == EINVAL);
	OK(rman_manage_region(&registers, 16, 31));
	OK(rman_fini(&registers));
}
