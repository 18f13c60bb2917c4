/* What needs no QEMU of <sys/bus.h> and <busdma/pci.h>. */
#include "rig.h"

static void
handler(void *arg)
{
	(void)arg;
}

TEST(the_simulated_device_has_no_registers_and_no_interrupt)
{
	int rid = PCIR_BAR(0);

	CHECK(bus_alloc_resource_any(DEVICE, SYS_RES_MEMORY, &rid, RF_ACTIVE) == NULL);
	CHECK(bus_alloc_resource_any(NULL, SYS_RES_IRQ, &rid, RF_ACTIVE) == NULL);
	EQUAL(bus_setup_intr(DEVICE, NULL, 0, NULL, handler, NULL, NULL), EINVAL);
	EQUAL(bus_release_resource(DEVICE, SYS_RES_MEMORY, rid, NULL), EINVAL);
	EQUAL(bus_space_read_2(NULL, 0, 0), 0xffff);
	EQUAL(pci_get_vendor(DEVICE), 0xffff);
	EQUAL(busdma_device_close(DEVICE), EINVAL);
}

TEST(a_device_that_is_not_named_properly_is_invalid)
{
	const char *const missing[] = { NULL };
	device_t dev;

	EQUAL(busdma_qemu_open(NULL, 1, NULL, &dev), EINVAL);
	EQUAL(busdma_qemu_open(missing, 1, NULL, &dev), EINVAL);
	EQUAL(busdma_vfio_open(NULL, &dev), EINVAL);
	EQUAL(busdma_vfio_open("no address", &dev), EINVAL);
}
