/* pci(9), on configuration space. */
#include <dev/pci/pcireg.h>
#include <dev/pci/pcivar.h>

#include "private.h"

/* A list that is longer than there is room for has a loop in it. */
#define MOST_CAPABILITIES 48
#define MOST_EXTENDED_CAPABILITIES 960

static void
change_bits(device_t dev, int reg, uint32_t mask, uint32_t bits)
{
	pci_write_config(dev, reg, (pci_read_config(dev, reg, 2) & ~mask) | bits, 2);
}

int
pci_get_slot(device_t dev)
{
	return (busdma_kit_device_slot(dev));
}

device_t
pci_find_dbsf(uint32_t domain, uint8_t bus, uint8_t slot, uint8_t function)
{
	return (domain == 0 && bus == 0 && function == 0 ? busdma_kit_device_in_slot(slot) : NULL);
}

device_t
pci_find_device(uint16_t vendor, uint16_t id)
{
	for (int slot = 0; slot <= UINT8_MAX; slot++) {
		device_t dev = busdma_kit_device_in_slot(slot);

		if (dev != NULL && pci_get_vendor(dev) == vendor && pci_get_device(dev) == id)
			return (dev);
	}
	return (NULL);
}

int
pci_enable_busmaster(device_t dev)
{
	change_bits(dev, PCIR_COMMAND, 0, PCIM_CMD_BUSMASTEREN);
	return (0);
}

int
pci_disable_busmaster(device_t dev)
{
	change_bits(dev, PCIR_COMMAND, PCIM_CMD_BUSMASTEREN, 0);
	return (0);
}

static int
set_decoding(device_t dev, int type, bool on)
{
	uint32_t bit = type == SYS_RES_IOPORT ? PCIM_CMD_PORTEN : PCIM_CMD_MEMEN;

	if (type != SYS_RES_IOPORT && type != SYS_RES_MEMORY)
		return (EINVAL);
	change_bits(dev, PCIR_COMMAND, bit, on ? bit : 0);
	return (0);
}

int
pci_enable_io(device_t dev, int type)
{
	return (set_decoding(dev, type, true));
}

int
pci_disable_io(device_t dev, int type)
{
	return (set_decoding(dev, type, false));
}

static int
found_at(int at, int *offset)
{
	if (offset != NULL)
		*offset = at;
	return (0);
}

/* Follows the list from the byte at `link`. */
static int
find_cap_from(device_t dev, int capability, int link, int *offset)
{
	int at = pci_read_config(dev, link, 1) & 0xfc;

	for (int i = 0; i < MOST_CAPABILITIES && at != 0; i++) {
		uint32_t header = pci_read_config(dev, at, 2);

		if ((int)(header & 0xff) == capability)
			return (found_at(at, offset));
		at = header >> 8 & 0xfc;
	}
	return (ENOENT);
}

int
pci_find_cap(device_t dev, int capability, int *offset)
{
	if ((pci_read_config(dev, PCIR_STATUS, 2) & PCIM_STATUS_CAPPRESENT) == 0)
		return (ENXIO);
	return (find_cap_from(dev, capability, PCIR_CAP_PTR, offset));
}

int
pci_find_next_cap(device_t dev, int capability, int start, int *offset)
{
	return (find_cap_from(dev, capability, start + 1, offset));
}

int
(pci_find_extcap)(device_t dev, int capability, int *offset)
{
	if (pci_find_cap(dev, PCIY_EXPRESS, NULL) != 0)
		return (ENXIO);
	int at = PCIR_EXTCAP;
	for (int i = 0; i < MOST_EXTENDED_CAPABILITIES && at != 0; i++) {
		uint32_t header = pci_read_config(dev, at, 4);

		if (header == UINT32_MAX)
			break;
		if ((int)(header & 0xffff) == capability)
			return (found_at(at, offset));
		at = header >> 20 & 0xffc;
	}
	return (ENOENT);
}

/* A register of a capability, or `missing` if the device does not have that. */
static int64_t
read_capability(device_t dev, int capability, int reg, int width, int64_t missing)
{
	int at;

	if (pci_find_cap(dev, capability, &at) != 0)
		return (missing);
	return (pci_read_config(dev, at + reg, width));
}

int
pci_get_powerstate(device_t dev)
{
	return (read_capability(dev, PCIY_PMG, PCIR_POWER_STATUS, 2, 0) & PCIM_PSTAT_DMASK);
}

int
pci_set_powerstate(device_t dev, int state)
{
	int at;

	if (pci_find_cap(dev, PCIY_PMG, &at) != 0)
		return (EOPNOTSUPP);
	if (state < PCI_POWERSTATE_D0 || state > PCI_POWERSTATE_D3)
		return (EINVAL);
	if (state == pci_get_powerstate(dev))
		return (0);
	/* Only the two states in the middle are optional. */
	uint32_t needed = state == PCI_POWERSTATE_D1 ? PCIM_PCAP_D1SUPP : state == PCI_POWERSTATE_D2 ? PCIM_PCAP_D2SUPP : 0;
	if ((pci_read_config(dev, at + PCIR_POWER_CAP, 2) & needed) != needed)
		return (EOPNOTSUPP);
	change_bits(dev, at + PCIR_POWER_STATUS, PCIM_PSTAT_DMASK, (uint32_t)state);
	/* The longest that a change of state may take. */
	DELAY(10000);
	return (0);
}

/* Writing a one to the event's bit clears it. */
static void
clear_pme_and_enable(device_t dev, uint32_t enable)
{
	int at;

	if (pci_find_cap(dev, PCIY_PMG, &at) == 0)
		change_bits(dev, at + PCIR_POWER_STATUS, PCIM_PSTAT_PMEENABLE, PCIM_PSTAT_PME | enable);
}

void
pci_enable_pme(device_t dev)
{
	clear_pme_and_enable(dev, PCIM_PSTAT_PMEENABLE);
}

void
pci_clear_pme(device_t dev)
{
	clear_pme_and_enable(dev, 0);
}

static bool
is_enabled(const char *tunable)
{
	int enabled = 1;

	(void)TUNABLE_INT_FETCH(tunable, &enabled);
	return (enabled != 0);
}

int
pci_msix_count(device_t dev)
{
	int last = read_capability(dev, PCIY_MSIX, PCIR_MSIX_CTRL, 2, -1);

	return (last < 0 || !is_enabled("hw.pci.enable_msix") ? 0 : imin((last & PCIM_MSIXCTRL_TABLE_SIZE) + 1, MAXCPU));
}

int
pci_msi_count(device_t dev)
{
	int control = read_capability(dev, PCIY_MSI, PCIR_MSI_CTRL, 2, -1);

	return (control < 0 || !is_enabled("hw.pci.enable_msi") ? 0 : 1 << ((control & PCIM_MSICTRL_MMC_MASK) >> 1));
}

static int
msix_bar(device_t dev, int reg)
{
	int64_t place = read_capability(dev, PCIY_MSIX, reg, 4, -1);

	return (place < 0 ? -1 : PCIR_BAR((int)(place & PCIM_MSIX_BIR_MASK)));
}

int
pci_msix_table_bar(device_t dev)
{
	return (msix_bar(dev, PCIR_MSIX_TABLE));
}

int
pci_msix_pba_bar(device_t dev)
{
	return (msix_bar(dev, PCIR_MSIX_PBA));
}

static int
alloc_messages(device_t dev, busdma_kit_enable_t *enable, int most, int *count, const char *site)
{
	int granted = imin(*count, most);

	if (*count <= 0)
		return (EINVAL);
	if (granted == 0)
		return (ENODEV);
	int error = busdma_kit_messages_alloc(dev, enable, &granted, site);
	if (error == 0)
		*count = granted;
	return (error);
}

int
busdma_kit_msix_alloc(device_t dev, int *count, const char *site)
{
	int most = pci_msix_count(dev);

	if (*count > 0 && most != 0 && (busdma_kit_resource_find(dev, SYS_RES_MEMORY, pci_msix_table_bar(dev)) == NULL ||
	    busdma_kit_resource_find(dev, SYS_RES_MEMORY, pci_msix_pba_bar(dev)) == NULL))
		return (ENXIO);
	return (alloc_messages(dev, busdma_messages_enable, most, count, site));
}

int
busdma_kit_msi_alloc(device_t dev, int *count, const char *site)
{
	int most = pci_msi_count(dev);

	return (!powerof2(imin(*count, most)) ? EINVAL : alloc_messages(dev, busdma_msi_enable, most, count, site));
}
