/* The header from your FreeBSD tree, or with no tree the few registers that the kit itself uses. */
#ifndef BUSDMA_KIT_DEV_PCI_PCIREG_H
#define BUSDMA_KIT_DEV_PCI_PCIREG_H

#if __has_include_next(<dev/pci/pcireg.h>)
#include_next <dev/pci/pcireg.h>
#else

#define PCIR_COMMAND 0x04
#define PCIM_CMD_PORTEN 0x1
#define PCIM_CMD_MEMEN 0x2
#define PCIM_CMD_BUSMASTEREN 0x4
#define PCIR_STATUS 0x06
#define PCIM_STATUS_CAPPRESENT 0x10
#define PCIR_CACHELNSZ 0x0c
#define PCIR_BIOS 0x30
#define PCIR_CAP_PTR 0x34
#define PCIR_INTLINE 0x3c
#define PCIR_EXTCAP 0x100

#define PCIY_PMG 0x01
#define PCIR_POWER_CAP 0x2
#define PCIM_PCAP_D1SUPP 0x200
#define PCIM_PCAP_D2SUPP 0x400
#define PCIR_POWER_STATUS 0x4
#define PCIM_PSTAT_DMASK 0x3
#define PCIM_PSTAT_PMEENABLE 0x100
#define PCIM_PSTAT_PME 0x8000

#define PCIY_MSI 0x05
#define PCIR_MSI_CTRL 0x2
#define PCIM_MSICTRL_MSI_ENABLE 0x1
#define PCIM_MSICTRL_MMC_MASK 0xe
#define PCIR_MSI_ADDR 0x4

#define PCIY_EXPRESS 0x10
#define PCIER_FLAGS 0x2
#define PCIEM_FLAGS_VERSION 0xf
#define PCIER_DEVICE_CAP 0x4
#define PCIEM_CAP_FLR 0x10000000
#define PCIER_DEVICE_CTL 0x8
#define PCIEM_CTL_MAX_PAYLOAD 0xe0
#define PCIEM_CTL_MAX_READ_REQUEST 0x7000
#define PCIEM_CTL_INITIATE_FLR 0x8000
#define PCIER_DEVICE_STA 0xa
#define PCIEM_STA_TRANSACTION_PND 0x20
#define PCIER_LINK_CTL 0x10
#define PCIER_DEVICE_CTL2 0x28

#define PCIY_MSIX 0x11
#define PCIR_MSIX_CTRL 0x2
#define PCIM_MSIXCTRL_TABLE_SIZE 0x7ff
#define PCIM_MSIXCTRL_MSIX_ENABLE 0x8000
#define PCIR_MSIX_TABLE 0x4
#define PCIR_MSIX_PBA 0x8
#define PCIM_MSIX_BIR_MASK 0x7

#endif

#endif
