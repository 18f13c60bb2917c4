/* pci(9), MSI-X and resources, on QEMU's e1000e and nvme. */
#include "card.h"

#include <dev/pci/pcireg.h>
#include <dev/pci/pcivar.h>

#define CAUSE_SET 0xc8
#define CAUSE_ENABLE 0xd0
#define CAUSE_VECTORS 0xe4
#define FIRST_QUEUE_CAUSE 20

static device_t dev;
static atomic_int messages[2];

static void
open_card(void)
{
	const char *description = "e1000e,netdev=a,romfile=";

	OK(busdma_qemu_open(&description, 1, NULL, &dev));
	OK(device_probe_and_attach(dev));
}

static struct resource *
alloc_table(void)
{
	int rid = pci_msix_table_bar(dev);

	return (bus_alloc_resource_any(dev, SYS_RES_MEMORY, &rid, RF_ACTIVE));
}

static void
count(void *counter)
{
	EQUAL(mtx_owned(&Giant), counter == &messages[1]);
	++*(atomic_int *)counter;
}

TEST(each_message_reaches_its_own_handler_under_giant_unless_it_is_mpsafe)
{
	struct resource_spec specs[] = { { SYS_RES_MEMORY, PCIR_BAR(0), RF_ACTIVE },
		{ SYS_RES_IRQ, 1, RF_ACTIVE }, { SYS_RES_IRQ, 2, RF_ACTIVE }, RESOURCE_SPEC_END };
	struct resource *res[3];
	void *cookies[2];
	int vectors = 2, line = 0;

	open_card();
	CHECK(pci_msix_count(dev) == 5 && pci_msix_table_bar(dev) == PCIR_BAR(3));
	EQUAL(bus_alloc_resources(dev, specs, res), ENXIO);
	EQUAL(pci_alloc_msix(dev, &vectors), ENXIO);
	struct resource *table = alloc_table();
	CHECK(pci_alloc_msix(dev, &vectors) == 0 && vectors == 2);
	CHECK(bus_alloc_resource_any(dev, SYS_RES_IRQ, &line, RF_ACTIVE) == NULL);
	OK(bus_alloc_resources(dev, specs, res));
	EQUAL(rman_get_start(res[0]), pci_read_config(dev, PCIR_BAR(0), 4));
	/* The two receive queues' causes go to vectors 0 and 1. */
	bus_write_4(res[0], CAUSE_VECTORS, 0x98);
	for (int i = 0; i < 2; i++) {
		OK(bus_setup_intr(dev, res[1 + i], i == 0 ? INTR_MPSAFE : 0, NULL, count, &messages[i],
		    &cookies[i]));
		EQUAL(messages[i], 0);
		bus_write_4(res[0], CAUSE_ENABLE, 1U << (FIRST_QUEUE_CAUSE + i));
		bus_write_4(res[0], CAUSE_SET, 1U << (FIRST_QUEUE_CAUSE + i));
		AWAIT(messages[i] != 0);
		OK(bus_teardown_intr(dev, res[1 + i], cookies[i]));
	}
	EQUAL(pci_release_msi(dev), EBUSY);
	bus_release_resources(dev, specs, res);
	OK(pci_release_msi(dev));
	OK(bus_release_resource(dev, table));
	OK(device_detach(dev));
	OK(busdma_device_close(dev));
}

TEST(capabilities_are_found_and_a_resource_that_is_kept_is_named)
{
	int rid = PCIR_BAR(0), offset;

	open_card();
	CHECK(pci_get_class(dev) == 2 && pci_find_dbsf(0, 0, (uint8_t)pci_get_slot(dev), 0) == dev);
	CHECK(pci_find_cap(dev, PCIY_EXPRESS, &offset) == 0 && pci_read_config(dev, offset, 1) == PCIY_EXPRESS);
	EQUAL(pci_find_cap(dev, 0x7f, NULL), ENOENT);
	EQUAL(pci_find_next_cap(dev, PCIY_EXPRESS, offset, NULL), ENOENT);
	CHECK(pci_find_next_cap(dev, PCIY_MSIX, offset, &offset) == 0 && pci_read_config(dev, offset, 1) == PCIY_MSIX);
	CHECK(pci_find_device(0x8086, 0x10d3) == dev && pci_find_device(0x8086, 1) == NULL);
	CHECK(pci_get_max_payload(dev) == 128 && !pcie_flr(dev, 0, true));
	OK(pci_find_cap(dev, PCIY_PMG, &offset));
	pci_enable_pme(dev);
	CHECK(pci_read_config(dev, offset + PCIR_POWER_STATUS, 2) & PCIM_PSTAT_PMEENABLE);
	pci_clear_pme(dev);
	EQUAL(pci_read_config(dev, offset + PCIR_POWER_STATUS, 2) & PCIM_PSTAT_PMEENABLE, 0);
	pci_disable_busmaster(dev);
	EQUAL(pci_read_config(dev, PCIR_COMMAND, 2), PCIM_CMD_PORTEN | PCIM_CMD_MEMEN);
	OK(bus_release_resource(dev, bus_alloc_resource_any(dev, SYS_RES_MEMORY, &rid, RF_ACTIVE)));
	CHECK(bus_alloc_resource_any(dev, SYS_RES_MEMORY, &rid, RF_ACTIVE) != NULL);
	OK(device_detach(dev));
	FINDING("leak", __LINE__ - 2);
	OK(busdma_device_close(dev));
}

TEST(messages_that_are_kept_are_named_and_the_next_driver_has_the_line)
{
	int vectors = 2, line = 0;

	open_card();
	EQUAL(pci_release_msi(dev), ENODEV);
	struct resource *table = alloc_table();
	OK(pci_alloc_msix(dev, &vectors));
	EQUAL(pci_alloc_msix(dev, &vectors), ENXIO);
	OK(bus_release_resource(dev, table));
	OK(device_detach(dev));
	FINDING("leak", __LINE__ - 4);
	OK(bus_release_resource(dev, bus_alloc_resource_any(dev, SYS_RES_IRQ, &line, RF_ACTIVE)));
	OK(busdma_device_close(dev));
}

TEST(what_a_reset_has_wiped_is_restored)
{
	const char *description = "nvme,serial=1";
	const bus_size_t version = 0x8, table = 0x2000;
	uint32_t before[8], after[8];
	int rid = PCIR_BAR(0), vectors = 2, at;

	OK(busdma_qemu_open(&description, 1, NULL, &dev));
	struct resource *regs = bus_alloc_resource_any(dev, SYS_RES_MEMORY, &rid, RF_ACTIVE);
	OK(pci_alloc_msix(dev, &vectors));
	OK(pci_find_cap(dev, PCIY_MSIX, &at));
	EQUAL(pci_read_config(dev, at + PCIR_MSIX_TABLE, 4), table);
	uint32_t command = pci_read_config(dev, PCIR_COMMAND, 2), control = pci_read_config(dev, at, 4);
	bus_read_region_4(regs, table, before, nitems(before));
	pci_save_state(dev);

	CHECK(pcie_flr(dev, 1000, false));
	EQUAL(pci_read_config(dev, PCIR_COMMAND, 2), 0);
	CHECK(before[0] != 0 && bus_read_4(regs, version) >> 16 != 1);

	pci_restore_state(dev);
	CHECK(pci_read_config(dev, PCIR_COMMAND, 2) == command && pci_read_config(dev, at, 4) == control);
	EQUAL(bus_read_4(regs, version) >> 16, 1);
	bus_read_region_4(regs, table, after, nitems(after));
	OK(memcmp(before, after, sizeof(before)));
	OK(pci_release_msi(dev));
	OK(bus_release_resource(dev, regs));
	OK(busdma_device_close(dev));
}

TEST(a_power_state_that_the_device_lacks_is_refused)
{
	open_card();
	EQUAL(pci_set_powerstate(dev, PCI_POWERSTATE_D1), EOPNOTSUPP);
	EQUAL(pci_set_powerstate(dev, PCI_POWERSTATE_D2), EOPNOTSUPP);
	CHECK(pci_set_powerstate(dev, PCI_POWERSTATE_D3) == 0 && pci_get_powerstate(dev) == PCI_POWERSTATE_D3);
	OK(device_detach(dev));
	OK(busdma_device_close(dev));
}

TEST(allocating_a_bar_turns_its_decoding_on)
{
	open_card();
	OK(pci_disable_io(dev, SYS_RES_MEMORY) || pci_disable_io(dev, SYS_RES_IOPORT));
	OK(bus_release_resource(dev, alloc_table()));
	EQUAL(pci_read_config(dev, PCIR_COMMAND, 2) & (PCIM_CMD_PORTEN | PCIM_CMD_MEMEN), PCIM_CMD_MEMEN);
	OK(device_detach(dev));
	OK(busdma_device_close(dev));
}

TEST(extended_capabilities_are_found)
{
	const int error_reporting = 1, serial_number = 3;
	int offset;

	open_card();
	CHECK(pci_find_extcap(dev, error_reporting, &offset) == 0 && offset == PCIR_EXTCAP);
	CHECK(pci_find_extcap(dev, serial_number, &offset) == 0 && offset > PCIR_EXTCAP);
	EQUAL(pci_find_extcap(dev, 0x7fff, NULL), ENOENT);
#undef __FreeBSD_version
#define __FreeBSD_version 903000
	CHECK(pci_find_extcap(dev, PCIY_PMG, &offset) == 0 && offset < PCIR_EXTCAP);
	OK(device_detach(dev));
	OK(busdma_device_close(dev));
}
