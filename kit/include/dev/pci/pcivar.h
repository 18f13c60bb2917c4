/* pci(9). */
#ifndef BUSDMA_KIT_DEV_PCI_PCIVAR_H
#define BUSDMA_KIT_DEV_PCI_PCIVAR_H

#include <sys/bus.h>

#include <busdma/pci.h>

#define pci_get_devid(dev) pci_read_config(dev, 0x00, 4)
#define pci_get_revid(dev) ((uint8_t)pci_read_config(dev, 0x08, 1))
#define pci_get_progif(dev) ((uint8_t)pci_read_config(dev, 0x09, 1))
#define pci_get_subclass(dev) ((uint8_t)pci_read_config(dev, 0x0a, 1))
#define pci_get_class(dev) ((uint8_t)pci_read_config(dev, 0x0b, 1))
#define pci_get_cachelnsz(dev) ((uint8_t)pci_read_config(dev, 0x0c, 1))
#define pci_get_lattimer(dev) ((uint8_t)pci_read_config(dev, 0x0d, 1))
#define pci_get_subvendor(dev) ((uint16_t)pci_read_config(dev, 0x2c, 2))
#define pci_get_subdevice(dev) ((uint16_t)pci_read_config(dev, 0x2e, 2))
#define pci_get_irq(dev) ((uint8_t)pci_read_config(dev, 0x3c, 1))
#define pci_get_intpin(dev) ((uint8_t)pci_read_config(dev, 0x3d, 1))
#define pci_set_intpin(dev, pin) ((void)(dev), (void)(pin))
#define pci_get_mingnt(dev) ((uint8_t)pci_read_config(dev, 0x3e, 1))
#define pci_get_maxlat(dev) ((uint8_t)pci_read_config(dev, 0x3f, 1))

/* Each device is alone in a slot of bus 0, and no firmware has anything to say of it. */
#define pci_get_domain(dev) ((void)(dev), 0)
#define pci_get_bus(dev) ((void)(dev), 0)
#define pci_get_function(dev) ((void)(dev), 0)
int pci_get_slot(device_t dev);
device_t pci_find_dbsf(uint32_t domain, uint8_t bus, uint8_t slot, uint8_t function);
/* Like the call above, it sees only devices that have a driver. */
device_t pci_find_device(uint16_t vendor, uint16_t id);
#define pci_get_ether(dev) ((void)(dev), (uint8_t *)NULL)
#define pci_get_vpd_ident(dev, ident) ((void)(dev), (void)(ident), ENXIO)
#define pci_get_vpd_readonly(dev, keyword, value) ((void)(keyword), pci_get_vpd_ident(dev, value))

int pci_enable_busmaster(device_t dev);
int pci_disable_busmaster(device_t dev);
int pci_enable_io(device_t dev, int type);
int pci_disable_io(device_t dev, int type);

/* 0, with the capability's offset unless `offset` is NULL; or ENOENT or ENXIO. */
int pci_find_cap(device_t dev, int capability, int *offset);
/* The next after the one at `start`. */
int pci_find_next_cap(device_t dev, int capability, int start, int *offset);
int pci_find_extcap(device_t dev, int capability, int *offset);
/* Up to FreeBSD 9 this name was for the ordinary list. */
#define pci_find_extcap(...) (__FreeBSD_version < 1000000 ? pci_find_cap(__VA_ARGS__) : pci_find_extcap(__VA_ARGS__))

#define PCI_POWERSTATE_D0 0
#define PCI_POWERSTATE_D1 1
#define PCI_POWERSTATE_D2 2
#define PCI_POWERSTATE_D3 3
int pci_get_powerstate(device_t dev);
int pci_set_powerstate(device_t dev, int state);
#define pci_has_pm(dev) (pci_find_cap(dev, 0x01, NULL) == 0)
void pci_enable_pme(device_t dev);
void pci_clear_pme(device_t dev);

/*
 * They cover the header, PCI Express's controls, MSI, and MSI-X, whose table's BAR the driver must hold.
 * A restore first brings the device to D0, and does no more if nothing has been saved.
 */
void pci_save_state(device_t dev);
void pci_restore_state(device_t dev);

/* Registers of the PCI Express capability. Without one they read as all ones. The last gives the old value. */
uint32_t pcie_read_config(device_t dev, int reg, int width);
void pcie_write_config(device_t dev, int reg, uint32_t value, int width);
uint32_t pcie_adjust_config(device_t dev, int reg, uint32_t mask, uint32_t value, int width);
/* Each waits up to that many milliseconds for the device's transactions, and returns whether it succeeded. */
bool pcie_wait_for_pending_transactions(device_t dev, u_int most);
bool pcie_flr(device_t dev, u_int most, bool force);

/* In bytes, or 0 for a device that is not PCI Express. */
int pci_get_max_payload(device_t dev);
int pci_get_max_read_req(device_t dev);
int pci_set_max_read_req(device_t dev, int size);

int pci_msix_count(device_t dev);
/* The BAR's offset in configuration space, or -1. */
int pci_msix_table_bar(device_t dev);
int pci_msix_pba_bar(device_t dev);
/* ENXIO unless the driver holds both of those BARs. */
int busdma_kit_msix_alloc(device_t dev, int *count, const char *site);
#define pci_alloc_msix(dev, count) busdma_kit_msix_alloc(dev, count, BUSDMA_SITE)
/* QEMU's devices are granted one message, however many they have. */
int pci_msi_count(device_t dev);
int busdma_kit_msi_alloc(device_t dev, int *count, const char *site);
#define pci_alloc_msi(dev, count) busdma_kit_msi_alloc(dev, count, BUSDMA_SITE)
int pci_release_msi(device_t dev);

#endif
