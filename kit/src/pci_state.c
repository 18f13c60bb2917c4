/* Saving what a reset or a loss of power makes a device forget, and putting it back. */
#include <machine/bus.h>

#include <dev/pci/pcireg.h>
#include <dev/pci/pcivar.h>

#include "private.h"

#define BARS 6
#define WORDS_IN_A_MESSAGE 4

/* Registers in configuration space, in the order in which they are restored, and then the MSI-X table. */
struct pci_state {
	int count;
	struct saved {
		int reg, width;
		uint32_t value;
	} registers[BARS + 12];
	int table_words;
	uint32_t table[MAXCPU * WORDS_IN_A_MESSAGE];
};

static uint32_t
save(device_t dev, struct pci_state *state, int reg, int width)
{
	uint32_t value = pci_read_config(dev, reg, width);

	state->registers[state->count++] = (struct saved){ reg, width, value };
	return (value);
}

/* The BAR that has the MSI-X table, and the table's place in it; or NULL if the driver does not hold it. */
static struct resource *
find_table(device_t dev, bus_size_t *offset)
{
	int at;

	if (pci_find_cap(dev, PCIY_MSIX, &at) != 0)
		return (NULL);
	*offset = pci_read_config(dev, at + PCIR_MSIX_TABLE, 4) & ~(uint32_t)PCIM_MSIX_BIR_MASK;
	return (busdma_kit_resource_find(dev, SYS_RES_MEMORY, pci_msix_table_bar(dev)));
}

static void
save_table(device_t dev, struct pci_state *state)
{
	bus_size_t offset;
	struct resource *bar = find_table(dev, &offset);

	KASSERT(bar != NULL, ("%s uses MSI-X without its table's BAR", device_get_nameunit(dev)));
	state->table_words = pci_msix_count(dev) * WORDS_IN_A_MESSAGE;
	bus_read_region_4(bar, offset, state->table, (bus_size_t)state->table_words);
}

void
pci_save_state(device_t dev)
{
	struct pci_state **place = busdma_kit_device_pci_state(dev);
	int at;

	if (*place == NULL && (*place = malloc(sizeof(**place))) == NULL)
		panic("no memory for a device's state");
	struct pci_state *state = *place;
	state->count = state->table_words = 0;
	for (int i = 0; i < BARS; i++)
		save(dev, state, PCIR_BAR(i), 4);
	save(dev, state, PCIR_BIOS, 4);
	/* The latency timer is the next byte. */
	save(dev, state, PCIR_CACHELNSZ, 2);
	save(dev, state, PCIR_INTLINE, 1);
	if (pci_find_cap(dev, PCIY_EXPRESS, &at) == 0) {
		save(dev, state, at + PCIER_DEVICE_CTL, 2);
		/* A restore must not reset the device, whatever that bit has read as. */
		state->registers[state->count - 1].value &= ~(uint32_t)PCIEM_CTL_INITIATE_FLR;
		save(dev, state, at + PCIER_LINK_CTL, 2);
		if ((pci_read_config(dev, at + PCIER_FLAGS, 2) & PCIEM_FLAGS_VERSION) > 1)
			save(dev, state, at + PCIER_DEVICE_CTL2, 2);
	}
	save(dev, state, PCIR_COMMAND, 2);
	if (pci_find_cap(dev, PCIY_MSI, &at) == 0 &&
	    (pci_read_config(dev, at + PCIR_MSI_CTRL, 2) & PCIM_MSICTRL_MSI_ENABLE) != 0) {
		/* The address and the data. With a 32-bit address, the third word is past them and harmless. */
		for (int word = 0; word < 3; word++)
			save(dev, state, at + PCIR_MSI_ADDR + 4 * word, 4);
		save(dev, state, at + PCIR_MSI_CTRL, 2);
	}
	if (pci_find_cap(dev, PCIY_MSIX, &at) == 0 &&
	    (save(dev, state, at + PCIR_MSIX_CTRL, 2) & PCIM_MSIXCTRL_MSIX_ENABLE) != 0)
		save_table(dev, state);
}

void
pci_restore_state(device_t dev)
{
	const struct pci_state *state = *busdma_kit_device_pci_state(dev);
	bus_size_t offset;

	if (pci_get_powerstate(dev) != PCI_POWERSTATE_D0)
		pci_set_powerstate(dev, PCI_POWERSTATE_D0);
	if (state == NULL)
		return;
	for (const struct saved *saved = state->registers; saved != state->registers + state->count; saved++)
		pci_write_config(dev, saved->reg, saved->value, saved->width);
	struct resource *bar = find_table(dev, &offset);
	if (bar != NULL)
		bus_write_region_4(bar, offset, state->table, (bus_size_t)state->table_words);
}
