/* An AHCI controller's registers and structures, and the ATA commands that the driver sends. */
#ifndef AHDREG_H
#define AHDREG_H

#define AHD_PCI_CLASS 0x010601
#define AHD_BAR 5

#define AHD_CAP 0x00
#define AHD_CAP_SLOTS(cap) (((cap) >> 8 & 0x1f) + 1)
#define AHD_CAP_NCQ (1U << 30)
#define AHD_CAP_64BIT (1U << 31)
#define AHD_CONTROL 0x04
#define AHD_CONTROL_INTERRUPTS (1U << 1)
#define AHD_CONTROL_ENABLE (1U << 31)
#define AHD_PORTS_INTERRUPTING 0x08

/* The first port's. */
#define AHD_LIST 0x100
#define AHD_RECEIVED 0x108
#define AHD_CAUSES 0x110
#define AHD_CAUSES_ENABLED 0x114
#define AHD_CAUSE_QUEUED_DONE (1U << 3)
#define AHD_CAUSE_ERRORS (0xfU << 27)
#define AHD_COMMAND 0x118
#define AHD_COMMAND_START (1U << 0)
#define AHD_COMMAND_RECEIVE (1U << 4)
#define AHD_COMMAND_RUNNING (3U << 14)
#define AHD_TASK_FILE 0x120
#define AHD_TASK_FILE_ERROR (1U << 0)
#define AHD_LINK 0x128
#define AHD_LINK_IS_UP(link) (((link) & 0xf) == 3)
#define AHD_LINK_ERRORS 0x130
#define AHD_ACTIVE 0x134
#define AHD_ISSUE 0x138

#define AHD_SLOTS 32
#define AHD_SEGMENTS 40
#define AHD_LONGEST_SEGMENT (4 << 20)

#define ATA_SECTOR 512
#define ATA_READ_QUEUED 0x60
#define ATA_WRITE_QUEUED 0x61
#define ATA_IDENTIFY 0xec
#define ATA_DEVICE_LBA 0x40
#define ATA_DEVICE_WRITE_THROUGH 0x80
/* Words of the answer to ATA_IDENTIFY. */
#define ATA_WORD_QUEUE_DEPTH 75
#define ATA_WORD_SECTORS 100

/* A command, as it goes over the link. */
struct ahd_fis {
	uint8_t type, flags, command, features;
	uint8_t lba_low[3], device;
	uint8_t lba_high[3], features_high;
	uint8_t count, unused[7];
};
#define AHD_FIS_TO_DEVICE 0x27
#define AHD_FIS_IS_COMMAND 0x80

struct ahd_header {
	uint16_t flags; /* and the length of the FIS, in words */
	uint16_t segments;
	uint32_t transferred;
	uint64_t table;
	uint8_t reserved[16];
};
#define AHD_HEADER_WRITE (1 << 6)

struct ahd_table {
	_Alignas(128) struct ahd_fis fis;
	_Alignas(128) struct ahd_segment {
		uint64_t address;
		uint32_t reserved;
		uint32_t last; /* the length, less one */
	} segments[AHD_SEGMENTS];
};

/* All that the driver and the port share, but for the data. */
struct ahd_shared {
	_Alignas(1024) struct ahd_header list[AHD_SLOTS];
	uint8_t received[256];
	struct ahd_table tables[AHD_SLOTS];
	uint16_t identity[256];
};

#endif
