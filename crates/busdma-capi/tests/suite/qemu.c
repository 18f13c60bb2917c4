/* Registers, configuration space and interrupts, on QEMU's teaching device. */
#define _DEFAULT_SOURCE
#include <sys/mman.h>
#include <unistd.h>

#include "rig.h"

#define EDU_INVERTER 0x04
#define EDU_CAUSE 0x24
#define EDU_RAISE 0x60
#define EDU_ACKNOWLEDGE 0x64
#define EDU_DMA_SOURCE 0x80

static device_t dev;
static struct resource *regs;
static atomic_int filtered, handled;

static void
open_device(const char *description, const char *image)
{
	int rid = PCIR_BAR(0);

	OK(busdma_qemu_open(&description, 1, image, &dev));
	CHECK((regs = bus_alloc_resource_any(dev, SYS_RES_MEMORY, &rid, RF_ACTIVE)) != NULL);
}

static void
close_device(void)
{
	OK(bus_release_resource(dev, SYS_RES_MEMORY, PCIR_BAR(0), regs));
	OK(busdma_device_close(dev));
}

TEST(registers_answer_in_range_and_read_as_ones_elsewhere)
{
	int rid = PCIR_BAR(3);

	open_device("edu", NULL);
	CHECK(pci_get_vendor(dev) == 0x1234 && pci_get_device(dev) == 0x11e8);
	pci_write_config(dev, 0x3c, 11, 1);
	EQUAL(pci_read_config(dev, 0x3c, 1), 11);
	CHECK(bus_alloc_resource_any(dev, SYS_RES_MEMORY, &rid, RF_ACTIVE) == NULL);
	EQUAL(rman_get_size(regs), 1 << 20);
	bus_space_write_4(rman_get_bustag(regs), rman_get_bushandle(regs), EDU_INVERTER, 0x12345678);
	bus_space_barrier(rman_get_bustag(regs), 0, EDU_INVERTER, 4, BUS_SPACE_BARRIER_WRITE);
	EQUAL(bus_read_4(regs, EDU_INVERTER), 0xedcba987);
	bus_write_8(regs, EDU_DMA_SOURCE, 0x123456789abcdef0);
	EQUAL(bus_read_8(regs, EDU_DMA_SOURCE), 0x123456789abcdef0);
#ifdef __x86_64__
	EQUAL(((volatile uint32_t *)rman_get_virtual(regs))[EDU_INVERTER / 4], 0xedcba987);
#endif
	EQUAL(bus_read_4(regs, 1), 0xffffffff);
	EQUAL(bus_read_1(regs, 1 << 20), 0xff);
	close_device();
}

TEST(a_resource_is_refused_if_it_is_of_another_kind_or_is_held)
{
	/* This card's first BAR is ports, and its second is memory. */
	const char *card = "rtl8139,netdev=a,romfile=";
	struct resource_spec specs[] = { { SYS_RES_IOPORT, PCIR_BAR(0), RF_ACTIVE },
		{ SYS_RES_IOPORT, PCIR_BAR(1), RF_ACTIVE | RF_OPTIONAL },
		{ SYS_RES_IRQ, 0, RF_ACTIVE }, { SYS_RES_IRQ, 1, RF_ACTIVE }, RESOURCE_SPEC_END };
	struct resource *res[4];
	int rid = PCIR_BAR(0);

	OK(busdma_qemu_open(&card, 1, NULL, &dev));
	CHECK(bus_alloc_resource_any(dev, SYS_RES_MEMORY, &rid, RF_ACTIVE) == NULL);
	EQUAL(bus_alloc_resources(dev, specs, res), ENXIO);
	CHECK(res[0] == NULL && res[2] == NULL);
	specs[3].flags |= RF_OPTIONAL;
	OK(bus_alloc_resources(dev, specs, res));
	CHECK(res[0] != NULL && res[1] == NULL && res[2] != NULL && res[3] == NULL);
	EQUAL(rman_get_rid(res[0]), PCIR_BAR(0));
	CHECK(bus_alloc_resource_any(dev, SYS_RES_IOPORT, &rid, RF_ACTIVE) == NULL);
	EQUAL(busdma_messages_enable(dev, &rid), EBUSY);
	bus_release_resources(dev, specs, res);
	OK(busdma_device_close(dev));
}

TEST(registers_that_have_been_released_are_a_finding_and_do_nothing)
{
	open_device("edu", NULL);
	close_device();
	EQUAL(bus_read_4(regs, EDU_INVERTER), 0xffffffff);
	FINDING("use-after-destroy", __LINE__ - 1);
	bus_write_4(regs, EDU_INVERTER, 0);
	FINDING("use-after-destroy", __LINE__ - 1);
	EQUAL(bus_release_resource(NULL, SYS_RES_MEMORY, PCIR_BAR(0), regs), EINVAL);
}

TEST(a_buffer_may_go_between_its_last_sync_and_its_unload)
{
	char *buf = mmap(NULL, 2 * PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	struct result result;
	bus_dma_tag_t tag;
	bus_dmamap_t map;

	open_device("edu", NULL);
	OK(bus_dma_tag_create(bus_get_dma_tag(dev), 1, 0, BUS_SPACE_MAXADDR, BUS_SPACE_MAXADDR, NULL, NULL,
	    2 * PAGE, 2, PAGE, 0, NULL, NULL, &tag));
	OK(bus_dmamap_create(tag, 0, &map));
	OK(LOAD(tag, map, buf, 2 * PAGE, &result, BUS_DMA_NOWAIT));
	bus_dmamap_sync(tag, map, BUS_DMASYNC_PREREAD | BUS_DMASYNC_PREWRITE);
	bus_dmamap_sync(tag, map, BUS_DMASYNC_POSTREAD | BUS_DMASYNC_POSTWRITE);
	OK(munmap(buf, 2 * PAGE));
	bus_write_4(regs, EDU_INVERTER, 0);
	bus_dmamap_unload(tag, map);
	OK(bus_dmamap_destroy(tag, map));
	OK(bus_dma_tag_destroy(tag));
	close_device();
}

TEST(a_region_moves_along_registers_and_a_multi_stays_at_one)
{
	const uint64_t written[] = { 0x1111, 0x2222 };
	uint64_t read[2];
	uint32_t word;

	open_device("edu", NULL);
	bus_write_region_8(regs, EDU_DMA_SOURCE, written, 2);
	bus_read_region_8(regs, EDU_DMA_SOURCE, read, 2);
	CHECK(read[0] == 0x1111 && read[1] == 0x2222);
	bus_space_copy_region_8(regs, 0, EDU_DMA_SOURCE, 8, EDU_DMA_SOURCE, 2);
	bus_read_region_8(regs, EDU_DMA_SOURCE + 8, read, 2);
	CHECK(read[0] == 0x1111 && read[1] == 0x2222);
	bus_write_multi_8(regs, EDU_DMA_SOURCE, written, 2);
	bus_read_multi_8(regs, EDU_DMA_SOURCE, read, 2);
	CHECK(read[0] == 0x2222 && read[1] == 0x2222 && bus_read_8(regs, EDU_DMA_SOURCE + 8) == 0x1111);
	bus_set_region_8(regs, EDU_DMA_SOURCE, 7, 2);
	EQUAL(bus_read_8(regs, EDU_DMA_SOURCE + 8), 7);

	memcpy(&word, "\x01\x02\x03\x04", 4);
	bus_write_stream_4(regs, EDU_INVERTER, word);
	bus_barrier(regs, EDU_INVERTER, 4, BUS_SPACE_BARRIER_WRITE);
	EQUAL(bus_read_4(regs, EDU_INVERTER), ~0x04030201U);
	EQUAL(bus_read_stream_4(regs, EDU_INVERTER), ~word);
	close_device();
}

static int
filter(void *arg)
{
	uint32_t cause = bus_read_4(arg, EDU_CAUSE);

	bus_write_4(arg, EDU_ACKNOWLEDGE, cause);
	filtered |= (int)cause;
	return (cause == 2 ? FILTER_SCHEDULE_THREAD : FILTER_HANDLED);
}

static void
handler(void *arg)
{
	(void)arg;
	handled++;
}

TEST(the_handler_runs_only_when_the_filter_asks)
{
	int rid = 0;
	void *cookie;

	open_device("edu", NULL);
	struct resource *irq = bus_alloc_resource_any(dev, SYS_RES_IRQ, &rid, RF_ACTIVE);
	OK(bus_setup_intr(dev, irq, INTR_TYPE_MISC, filter, handler, regs, &cookie));
	bus_write_4(regs, EDU_RAISE, 1);
	AWAIT(filtered == 1);
	bus_write_4(regs, EDU_RAISE, 2);
	AWAIT(filtered == 3);
	OK(bus_teardown_intr(dev, irq, cookie));
	EQUAL(handled, 1);
	OK(bus_release_resource(dev, SYS_RES_IRQ, rid, irq));
	close_device();
}

static struct mtx filter_lock;
static atomic_int locked_at;

static int
locking_filter(void *arg)
{
	locked_at = __LINE__ + 1;
	mtx_lock(&filter_lock);
	mtx_unlock(&filter_lock);
	return (filter(arg));
}

TEST(a_filter_may_take_only_a_spin_mutex)
{
	int rid = 0;
	void *cookie;

	open_device("edu", NULL);
	struct resource *irq = bus_alloc_resource_any(dev, SYS_RES_IRQ, &rid, RF_ACTIVE);
	for (int kind = MTX_SPIN; kind >= MTX_DEF; kind--) {
		OK(busdma_sim_findings(NULL, NULL));
		mtx_init(&filter_lock, "filter", NULL, kind);
		OK(bus_setup_intr(dev, irq, INTR_TYPE_MISC, locking_filter, NULL, regs, &cookie));
		filtered = 0;
		bus_write_4(regs, EDU_RAISE, 1);
		AWAIT(filtered == 1);
		OK(bus_teardown_intr(dev, irq, cookie));
	}
	FINDING("sleep-in-handler", locked_at);
	OK(bus_release_resource(dev, SYS_RES_IRQ, rid, irq));
	close_device();
}

TEST(a_disk_gets_its_image_and_an_unknown_device_is_refused)
{
	const char *unknown = "no-such-model";
	char image[] = "/tmp/busdma-XXXXXX";
	int file = mkstemp(image);

	CHECK(file >= 0 && ftruncate(file, 1 << 20) == 0 && close(file) == 0);
	open_device("nvme,serial=c,drive=disk", image);
	OK(unlink(image));
	/* The major version of NVMe. */
	EQUAL(bus_read_4(regs, 8) >> 16, 1);
	close_device();
	EQUAL(busdma_qemu_open(&unknown, 1, NULL, &dev), EIO);
}
