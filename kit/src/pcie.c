/* pci(9), on the PCI Express capability. */
#include <dev/pci/pcireg.h>
#include <dev/pci/pcivar.h>

static bool
is_express(device_t dev)
{
	return (pci_find_cap(dev, PCIY_EXPRESS, NULL) == 0);
}

uint32_t
pcie_read_config(device_t dev, int reg, int width)
{
	int at;

	if (pci_find_cap(dev, PCIY_EXPRESS, &at) != 0)
		return (width == 2 ? UINT16_MAX : UINT32_MAX);
	return (pci_read_config(dev, at + reg, width));
}

void
pcie_write_config(device_t dev, int reg, uint32_t value, int width)
{
	int at;

	if (pci_find_cap(dev, PCIY_EXPRESS, &at) == 0)
		pci_write_config(dev, at + reg, value, width);
}

uint32_t
pcie_adjust_config(device_t dev, int reg, uint32_t mask, uint32_t value, int width)
{
	uint32_t old = pcie_read_config(dev, reg, width);

	pcie_write_config(dev, reg, (old & ~mask) | (value & mask), width);
	return (old);
}

/* A size in the control register, where 0 stands for 128 bytes and each step doubles that. */
static int
read_size(device_t dev, int mask)
{
	if (!is_express(dev))
		return (0);
	return (128 << (((int)pcie_read_config(dev, PCIER_DEVICE_CTL, 2) & mask) >> (ffs(mask) - 1)));
}

int
pci_get_max_payload(device_t dev)
{
	return (read_size(dev, PCIEM_CTL_MAX_PAYLOAD));
}

int
pci_get_max_read_req(device_t dev)
{
	return (read_size(dev, PCIEM_CTL_MAX_READ_REQUEST));
}

int
pci_set_max_read_req(device_t dev, int size)
{
	int shift = fls(imin(imax(size, 128), 4096) / 128) - 1;

	pcie_adjust_config(dev, PCIER_DEVICE_CTL, PCIEM_CTL_MAX_READ_REQUEST, (uint32_t)shift << 12, 2);
	return (is_express(dev) ? 128 << shift : 0);
}

bool
pcie_wait_for_pending_transactions(device_t dev, u_int most)
{
	while (is_express(dev) && (pcie_read_config(dev, PCIER_DEVICE_STA, 2) & PCIEM_STA_TRANSACTION_PND) != 0) {
		if (most-- == 0)
			return (false);
		pause("pcietp", 1);
	}
	return (true);
}

bool
pcie_flr(device_t dev, u_int most, bool force)
{
	if (!is_express(dev) || (pcie_read_config(dev, PCIER_DEVICE_CAP, 4) & PCIEM_CAP_FLR) == 0)
		return (false);
	uint32_t command = pci_read_config(dev, PCIR_COMMAND, 2);
	pci_disable_busmaster(dev);
	if (!pcie_wait_for_pending_transactions(dev, most) && !force) {
		pci_write_config(dev, PCIR_COMMAND, command, 2);
		return (false);
	}
	pcie_adjust_config(dev, PCIER_DEVICE_CTL, PCIEM_CTL_INITIATE_FLR, PCIEM_CTL_INITIATE_FLR, 2);
	/* The longest that the reset may take. */
	pause("pcieflr", hz / 10);
	return (true);
}
