/* A plain CCB, for programs that have none of their own. */
#ifndef BUSDMA_CAM_CAM_CCB_H
#define BUSDMA_CAM_CAM_CCB_H

#include <stdint.h>

typedef enum {
	XPT_NOOP = 0x000,
	XPT_SCSI_IO = 0x901,
	XPT_ATA_IO = 0x918,
	XPT_NVME_IO = 0x91c,
	XPT_NVME_ADMIN = 0x91f,
	XPT_CONT_TARGET_IO = 0x933
} xpt_opcode;
#define XPT_NVME_IO XPT_NVME_IO

#define CAM_DIR_BOTH 0x00U
#define CAM_DIR_IN 0x40U
#define CAM_DIR_OUT 0x80U
#define CAM_DIR_NONE 0xc0U
#define CAM_DIR_MASK 0xc0U

#define CAM_DATA_VADDR 0x000000U
#define CAM_DATA_PADDR 0x000010U
#define CAM_DATA_SG 0x040000U
#define CAM_DATA_SG_PADDR 0x040010U
#define CAM_DATA_BIO 0x200000U
#define CAM_DATA_MASK 0x240010U

struct ccb_hdr {
	xpt_opcode func_code;
	uint32_t status;
	uint32_t flags;
};

struct ccb_scsiio {
	struct ccb_hdr ccb_h;
	uint8_t *data_ptr;
	uint32_t dxfer_len;
	uint16_t sglist_cnt;
};

struct ccb_ataio {
	struct ccb_hdr ccb_h;
	uint8_t *data_ptr;
	uint32_t dxfer_len;
};

struct ccb_nvmeio {
	struct ccb_hdr ccb_h;
	uint8_t *data_ptr;
	uint32_t dxfer_len;
	uint16_t sglist_cnt;
};

union ccb {
	struct ccb_hdr ccb_h;
	struct ccb_scsiio csio;
	struct ccb_scsiio ctio;
	struct ccb_ataio ataio;
	struct ccb_nvmeio nvmeio;
};

#endif
