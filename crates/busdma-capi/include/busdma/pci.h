/* PCI devices: QEMU's, or real ones over VFIO. Linux only, and not in the freestanding library. */
#ifndef BUSDMA_PCI_H
#define BUSDMA_PCI_H

#include <sys/bus.h>

/*
 * Starts QEMU on a machine of the kind that BUSDMA_MACHINE names, with a device for each description,
 * as QEMU's -device takes it. Each netdev=ID becomes a port on one private hub. `image` is NULL, or a
 * raw disk that a device can use as drive=disk. A description that starts with a plus sign, such as
 * "+scsi-hd,drive=disk", goes on the bus of an earlier device, and its place in `devices` gets NULL.
 *
 * Both of these return 0, EINVAL, or EIO with the cause on standard error. The device may do DMA.
 */
BUSDMA_API int busdma_qemu_open(const char *const *descriptions, int count, const char *image,
    device_t *devices);
/* Opens a device that is bound to vfio-pci, by an address such as "0000:03:00.0". */
BUSDMA_API int busdma_vfio_open(const char *address, device_t *dev);
/* Release its resources and destroy its maps first. QEMU ends with its last device. */
BUSDMA_API int busdma_device_close(device_t dev);

/*
 * A device starts with its line. These turn on up to *count MSI-X or plain MSI messages in its place, and
 * store how many that is. With a count of 0, asked for or stored, it has its line. EBUSY while an interrupt
 * resource is held.
 */
BUSDMA_API int busdma_messages_enable(device_t dev, int *count);
BUSDMA_API int busdma_msi_enable(device_t dev, int *count);

BUSDMA_API uint32_t busdma_config_read(device_t dev, int reg, int width);
BUSDMA_API void busdma_config_write(device_t dev, int reg, uint32_t value, int width);

#define pci_read_config busdma_config_read
#define pci_write_config busdma_config_write
#define pci_get_vendor(dev) ((uint16_t)pci_read_config((dev), 0, 2))
#define pci_get_device(dev) ((uint16_t)pci_read_config((dev), 2, 2))

#endif
