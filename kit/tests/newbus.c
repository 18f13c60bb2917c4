/* Probing, attaching and detaching, and kobj(9). */
#include "card.h"

#include <vm/pmap.h>

#include <busdma/kit.h>

struct card card;
static devclass_t rival_devclass;
static int rival_bid = ENXIO;
static bus_dma_tag_t rival_tag;

static int
card_probe(device_t dev)
{
	device_set_desc(dev, "A card");
	return (BUS_PROBE_DEFAULT);
}

static int
card_attach(device_t dev)
{
	return (card.attach == NULL ? 0 : card.attach(dev));
}

static int
card_detach(device_t dev)
{
	return (card.detach == NULL ? 0 : card.detach(dev));
}

static int
card_readreg(device_t dev, int phy, int reg)
{
	return (card.readreg(dev, phy, reg));
}

static int
card_writereg(device_t dev, int phy, int reg, int value)
{
	return (card.writereg(dev, phy, reg, value));
}

static device_method_t card_methods[] = {
	DEVMETHOD(device_probe, card_probe),
	DEVMETHOD(device_attach, card_attach),
	DEVMETHOD(device_detach, card_detach),
	DEVMETHOD(miibus_readreg, card_readreg),
	DEVMETHOD(miibus_writereg, card_writereg),
	DEVMETHOD_END
};
static DEFINE_CLASS_0(card, card_driver, card_methods, CARD_SOFTC_SIZE);
DRIVER_MODULE(card, pci, card_driver, NULL, NULL);
DRIVER_MODULE(miibus, card, miibus_driver, NULL, NULL);

static int
rival_probe(device_t dev __unused)
{
	return (rival_bid);
}

static bus_dma_tag_t
rival_get_dma_tag(device_t dev __unused, device_t child __unused)
{
	return (rival_tag);
}

enum { RIVAL_IVAR_PORT = 7 };
__BUS_ACCESSOR(rival, port, RIVAL, PORT, int)

static int
rival_read_ivar(device_t dev __unused, device_t child, int index, uintptr_t *value)
{
	*value = (uintptr_t)device_get_ivars(child);
	return (index == RIVAL_IVAR_PORT ? 0 : ENOENT);
}

static int
rival_write_ivar(device_t dev __unused, device_t child, int index, uintptr_t value)
{
	device_set_ivars(child, (void *)value);
	return (index == RIVAL_IVAR_PORT ? 0 : ENOENT);
}

/* An interface with one method, in the form that FreeBSD generates. */
typedef int gauge_read_t(void *object, int scale);
static struct kobjop_desc gauge_read_desc = { 0, { &gauge_read_desc, (kobjop_t)kobj_error_method } };

static int
GAUGE_READ(void *object, int scale)
{
	kobjop_t _m;

	KOBJOPLOOKUP(((kobj_t)object)->ops, gauge_read);
	return (((gauge_read_t *)_m)(object, scale));
}

static int
rival_gauge_read(void *object __unused, int scale)
{
	return (100 * scale);
}

static device_method_t rival_methods[] = {
	DEVMETHOD(gauge_read, rival_gauge_read),
	DEVMETHOD(bus_read_ivar, rival_read_ivar),
	DEVMETHOD(bus_write_ivar, rival_write_ivar),
	DEVMETHOD(device_probe, rival_probe),
	DEVMETHOD(bus_get_dma_tag, rival_get_dma_tag),
	DEVMETHOD_END
};
static DEFINE_CLASS_1(rival, rival_driver, rival_methods, 8, card_driver);
DRIVER_MODULE(rival, pci, rival_driver, rival_devclass, NULL, NULL);

TEST(the_highest_bid_wins_and_units_are_counted_for_each_driver)
{
	static const int bids[] = { ENXIO, BUS_PROBE_VENDOR, BUS_PROBE_GENERIC };
	static const char *const winners[] = { "card0", "rival0", "card1" };
	device_t devs[3];

	for (int i = 0; i < 3; i++) {
		rival_bid = bids[i];
		OK(device_probe_and_attach(devs[i] = busdma_device_child(DEVICE)));
		SAME_TEXT(device_get_nameunit(devs[i]), winners[i]);
	}
	SAME_TEXT(device_get_desc(devs[0]), "A card");
	CHECK(devclass_get_device(rival_devclass, 0) == devs[1]);
	EQUAL(devclass_get_maxunit(devclass_find("card")), 2);
	for (int i = 0; i < 3; i++) {
		OK(device_detach(devs[i]));
		CHECK(!device_is_attached(devs[i]) && device_get_softc(devs[i]) == NULL);
		OK(busdma_device_close(devs[i]));
	}
}

TEST(a_child_has_its_parents_tag_unless_that_has_a_method)
{
	rival_tag = TAG(LOW32);
	OK(device_probe_and_attach(DEVICE));
	CHECK(bus_get_dma_tag(device_add_child(DEVICE, NULL, DEVICE_UNIT_ANY)) == PARENT);
	OK(device_detach(DEVICE));
	rival_bid = BUS_PROBE_SPECIFIC;
	OK(device_probe_and_attach(DEVICE));
	CHECK(bus_get_dma_tag(device_add_child(DEVICE, NULL, DEVICE_UNIT_ANY)) == rival_tag);
	OK(device_detach(DEVICE));
}

static int
allocate_under_giant(device_t dev __unused)
{
	GIANT_REQUIRED;
	new_map(TAG(LOW32));
	free(malloc(1, M_TEMP, M_WAITOK), M_TEMP);
	return (0);
}

TEST(an_attach_and_a_detach_hold_giant_and_may_sleep)
{
	card = (struct card){ .attach = allocate_under_giant, .detach = allocate_under_giant };
	OK(device_probe_and_attach(DEVICE));
	OK(device_detach(DEVICE));
	CHECK(!mtx_owned(&Giant));
}

static int
be_busy(device_t dev __unused)
{
	return (EBUSY);
}

TEST(a_driver_may_refuse_to_attach_or_to_detach)
{
	card.attach = be_busy;
	EQUAL(device_probe_and_attach(DEVICE), EBUSY);
	CHECK(device_get_driver(DEVICE) == NULL);
	card = (struct card){ .detach = be_busy };
	OK(device_probe_and_attach(DEVICE));
	EQUAL(device_detach(DEVICE), EBUSY);
	CHECK(device_is_attached(DEVICE));
	card.detach = NULL;
	OK(device_detach(DEVICE));
}

static void
never_called(void *arg __unused)
{
	CHECK(false);
}

TEST(a_callout_that_outlives_its_softc_is_named_and_stopped)
{
	OK(device_probe_and_attach(DEVICE));
	callout_reset((struct callout *)device_get_softc(DEVICE), 1000 * hz, never_called, NULL);
	OK(device_detach(DEVICE));
	FINDING("use-after-destroy", __LINE__ - 2);
}

static void
never_run(void *context, int pending __unused)
{
	never_called(context);
}

TEST(a_task_that_outlives_its_softc_is_named_and_stopped)
{
	OK(device_probe_and_attach(DEVICE));
	struct task *task = device_get_softc(DEVICE);
	TASK_INIT(task, 0, never_run, NULL);
	taskqueue_block(taskqueue_fast);
	taskqueue_enqueue(taskqueue_fast, task);
	OK(device_detach(DEVICE));
	FINDING("use-after-destroy", __LINE__ - 2);
	taskqueue_unblock(taskqueue_fast);
	taskqueue_quiesce(taskqueue_fast);
}

static void
port_identify(driver_t *driver, device_t parent)
{
	if (device_find_child(parent, driver->name, DEVICE_UNIT_ANY) == NULL)
		rival_set_port(device_add_child(parent, driver->name, 3), 42);
}

static device_method_t port_methods[] = { DEVMETHOD(device_identify, port_identify), DEVMETHOD_END };
static DEFINE_CLASS_1(port, port_driver, port_methods, 8, card_driver);
DRIVER_MODULE(port, rival, port_driver, NULL, NULL);

TEST(a_child_identifies_itself_asks_its_bus_and_keeps_it_while_it_is_busy)
{
	rival_bid = BUS_PROBE_SPECIFIC;
	OK(device_probe_and_attach(DEVICE));
	bus_identify_children(DEVICE);
	bus_attach_children(DEVICE);
	device_t port = device_find_child(DEVICE, "port", 3);
	CHECK(port != NULL && device_is_attached(port) && device_find_child(DEVICE, "port", 0) == NULL);
	EQUAL(rival_get_port(port), 42);
	device_busy(port);
	CHECK(device_detach(port) == EBUSY && device_detach(DEVICE) == EBUSY);
	device_unbusy(port);
	OK(device_detach(DEVICE));
}

TEST(a_device_has_the_flags_that_are_hinted_for_its_own_driver)
{
	OK(setenv("hint.rival.0.flags", "0x12", 1));
	OK(device_probe_and_attach(DEVICE));
	EQUAL(device_get_flags(DEVICE), 0);
	OK(device_detach(DEVICE));
	rival_bid = BUS_PROBE_SPECIFIC;
	OK(device_probe_and_attach(DEVICE));
	EQUAL(device_get_flags(DEVICE), 0x12);
	device_set_flags(DEVICE, 5);
	EQUAL(device_get_flags(DEVICE), 5);
	OK(device_detach(DEVICE));
}

TEST(a_generated_interface_works_on_a_device_and_on_a_plain_object)
{
	OK(device_probe_and_attach(DEVICE));
	EQUAL(GAUGE_READ(DEVICE, 2), ENXIO);
	OK(device_detach(DEVICE));
	rival_bid = BUS_PROBE_SPECIFIC;
	OK(device_probe_and_attach(DEVICE));
	EQUAL(GAUGE_READ(DEVICE, 2), 200);
	OK(device_detach(DEVICE));

	kobj_t object = kobj_create(&rival_driver, M_TEMP, M_WAITOK);
	EQUAL(GAUGE_READ(object, 3), 300);
	CHECK(kobj_lookup_method(object->ops->cls, NULL, &device_attach_desc)->func == (kobjop_t)card_attach);
	CHECK(kobj_lookup_method(&card_driver, NULL, &gauge_read_desc) == &gauge_read_desc.deflt);
	kobj_delete(object, M_TEMP);
}

TEST(a_softc_that_the_driver_sets_is_its_own_to_free)
{
	char own;

	OK(device_probe_and_attach(DEVICE));
	device_set_softc(DEVICE, &own);
	CHECK(device_get_softc(DEVICE) == &own);
	OK(device_detach(DEVICE));
}

TEST(dma_to_a_physical_address_that_was_never_loaded_is_a_finding)
{
	char *page = pages(1), byte;

	OK(device_probe_and_attach(DEVICE));
	CHECK(vtophys(page) != 0 && vtophys(page + 5) == busdma_sim_physical(DEVICE, page) + 5);
	EQUAL(busdma_sim_read(DEVICE, vtophys(page), &byte, 1), EFAULT);
	FINDING("unmapped-access", __LINE__ - 1);
	OK(device_detach(DEVICE));
}

TEST_ON("direct,page-size=16384", a_machine_with_other_pages_than_the_drivers_is_refused)
{
	EQUAL(device_probe_and_attach(DEVICE), EINVAL);
	/* As if it had been compiled with -DPAGE_SIZE=16384. */
	busdma_kit_page_size = 16384;
	OK(device_probe_and_attach(DEVICE));
	void *block = malloc(16384, M_DEVBUF, M_WAITOK);
	EQUAL((uintptr_t)block % 16384, 0);
	free(block, M_DEVBUF);
	OK(device_detach(DEVICE));
}
