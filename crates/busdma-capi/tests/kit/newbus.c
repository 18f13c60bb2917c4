/* Probing, attaching and detaching, and character devices. */
#include "card.h"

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

static device_method_t rival_methods[] = {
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

/* A disk whose every byte is the number of the request that reads it. */
static void
strategy(struct bio *bio)
{
	memset(bio->bio_data, (int)(bio->bio_offset / bio->bio_dev->si_iosize_max), (size_t)bio->bio_bcount);
	bio->bio_error = bio->bio_offset >= 8 ? EIO : 0;
	biodone(bio);
}

TEST(a_character_device_is_found_by_name_and_reads_through_its_strategy)
{
	struct cdevsw devsw = { .d_version = D_VERSION, .d_read = physread, .d_strategy = strategy };
	struct cdev *cdev = make_dev(&devsw, 0, UID_ROOT, GID_WHEEL, 0600, "disk%d", 3);
	char buf[10];
	struct iovec iov = { buf, sizeof(buf) };
	struct uio uio = { .uio_iov = &iov, .uio_iovcnt = 1, .uio_resid = sizeof(buf), .uio_rw = UIO_READ };

	make_dev_alias(cdev, "other");
	CHECK(busdma_cdev_find("disk3") == cdev && busdma_cdev_find("other") == cdev);
	cdev->si_iosize_max = 4;
	EQUAL(cdev->si_devsw->d_read(cdev, &uio, 0), EIO);
	CHECK(uio.uio_resid == 2 && memcmp(buf, "\0\0\0\0\1\1\1\1", 8) == 0);
	destroy_dev(cdev);
	CHECK(busdma_cdev_find("other") == NULL);
}
