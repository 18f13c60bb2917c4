/*
 * usage: interrupts [ADDRESS]
 * An e1000e interrupts by the mechanism that its driver has asked for: one that is bound to vfio-pci, or QEMU's own.
 */
#include <sys/systm.h>

#include <dev/pci/pcireg.h>
#include <dev/pci/pcivar.h>

#define CAUSES 0xc0
#define CAUSE_SET 0xc8
#define CAUSE_ENABLE 0xd0
#define CAUSE_VECTORS 0xe4
#define RECEIVED (1U << 7)
#define FIRST_QUEUE (1U << 20)
#define FIRST_QUEUE_TO_VECTOR_0 0x8

static device_t dev;
static struct resource *regs;
static u_int calls;

static void
handler(void *arg __unused)
{
	bus_write_4(regs, CAUSES, UINT32_MAX);
	atomic_add_int(&calls, 1);
}

/* Plain MSI's bit is not looked at, since vfio-pci makes that up. */
static bool
is_msix_on(void)
{
	int at;

	return (pci_find_cap(dev, PCIY_MSIX, &at) == 0 &&
	    (pci_read_config(dev, at + PCIR_MSIX_CTRL, 2) & PCIM_MSIXCTRL_MSIX_ENABLE) != 0);
}

static void
expect(const char *mechanism, int rid, bool msix)
{
	struct resource *irq = bus_alloc_resource_any(dev, SYS_RES_IRQ, &rid, RF_ACTIVE);
	const uint32_t cause = msix ? FIRST_QUEUE : RECEIVED;
	void *cookie;

	if (irq == NULL || bus_setup_intr(dev, irq, INTR_MPSAFE, NULL, handler, NULL, &cookie) != 0)
		panic("cannot set up %s", mechanism);
	if (is_msix_on() != msix)
		panic("the card is not set for %s", mechanism);
	atomic_store_int(&calls, 0);
	bus_write_4(regs, CAUSE_VECTORS, FIRST_QUEUE_TO_VECTOR_0);
	bus_write_4(regs, CAUSE_ENABLE, cause);
	bus_write_4(regs, CAUSE_SET, cause);
	for (int waited = 0; atomic_load_int(&calls) == 0; waited++) {
		if (waited == 20 * hz)
			panic("no interrupt came by %s", mechanism);
		pause("intr", 1);
	}
	bus_teardown_intr(dev, irq, cookie);
	bus_release_resource(dev, irq);
	printf("ok a_c_driver_is_interrupted (%s)\n", mechanism);
}

int
main(int argc, char **argv)
{
	const char *model = "e1000e,netdev=a,romfile=";
	int rid = PCIR_BAR(0), one = 1;

	if ((argc == 2 ? busdma_vfio_open(argv[1], &dev) : busdma_qemu_open(&model, 1, NULL, &dev)) != 0)
		return (2);
	regs = bus_alloc_resource_any(dev, SYS_RES_MEMORY, &rid, RF_ACTIVE);
	expect("its line", 0, false);
	MPASS(pci_alloc_msi(dev, &one) == 0);
	expect("MSI", 1, false);
	rid = pci_msix_table_bar(dev);
	struct resource *table = bus_alloc_resource_any(dev, SYS_RES_MEMORY, &rid, RF_ACTIVE);
	MPASS(pci_release_msi(dev) == 0 && pci_alloc_msix(dev, &one) == 0);
	expect("one MSI-X message", 1, true);
	MPASS(pci_release_msi(dev) == 0);
	expect("its line again", 0, false);
	bus_release_resource(dev, table);
	bus_release_resource(dev, regs);
	return (busdma_device_close(dev) != 0);
}
