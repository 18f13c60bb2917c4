/* The registers and legacy descriptors of Intel's 82540EM. The descriptors are little-endian. */
#ifndef IF_EMREG_H
#define IF_EMREG_H

#include <sys/types.h>

#define EM_VENDOR 0x8086
#define EM_82540EM 0x100e

#define EM_CTRL 0x0000
#define EM_CTRL_LINK_UP (1U << 6)
#define EM_STATUS 0x0008
#define EM_STATUS_LINK_UP (1U << 1)

#define EM_ICR 0x00c0 /* the causes; reading clears them */
#define EM_IMS 0x00d0
#define EM_IMC 0x00d8
#define EM_INT_TX_DONE (1U << 0)
#define EM_INT_LINK (1U << 2)
#define EM_INT_RX_OVERRUN (1U << 6)
#define EM_INT_RX_DONE (1U << 7)

#define EM_RCTL 0x0100
#define EM_RCTL_ENABLE (1U << 1)
#define EM_RCTL_BROADCAST (1U << 15)
#define EM_RCTL_STRIP_CRC (1U << 26)
#define EM_TCTL 0x0400
#define EM_TCTL_ENABLE (1U << 1)
#define EM_TCTL_PAD (1U << 3)

/* Each ring has these registers, from its base. */
#define EM_RX_RING 0x2800
#define EM_TX_RING 0x3800
#define EM_RING_LOW 0x00
#define EM_RING_HIGH 0x04
#define EM_RING_BYTES 0x08
#define EM_RING_HEAD 0x10
#define EM_RING_TAIL 0x18

#define EM_ADDRESS_LOW 0x5400
#define EM_ADDRESS_HIGH 0x5404

/* Both kinds have their address, length and status in the same places. */
struct em_desc {
	uint64_t address;
	uint16_t length;
	uint8_t reserved;
	uint8_t command; /* transmit */
	uint8_t status;
	uint8_t errors;  /* receive */
	uint16_t special;
};

#define EM_CMD_END_OF_PACKET 0x01
#define EM_CMD_INSERT_CRC 0x02
#define EM_CMD_REPORT_STATUS 0x08
#define EM_STATUS_DONE 0x01
#define EM_STATUS_END_OF_PACKET 0x02

#endif
